package uow

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/locks"
	"github.com/pguow/pguow/lockorder"
)

// Lock takes locks whose keys were found on the way; declare those that are known beforehand.
//
// It waits only for a lock that provably sorts after all held ones: in a later table, or
// with a greater integer key. It tries any other, and any upgrade, without waiting. If that
// one is taken, the attempt fails, and the next one declares all that this one found on the way.
// Such a restart has no delay, but counts against the retry policy.
func (tx *Tx) Lock(ctx context.Context, locks ...lockorder.Lock) error {
	return tx.lock(ctx, requestsOf(locks))
}

func (tx *Tx) lock(ctx context.Context, requests []locks.Request) error {
	a := tx.attempt
	if err := a.enter(ctx, (*handle)(tx)); err != nil {
		return err
	}
	defer a.txn.Turn.Unlock()
	plan, err := a.plan(ctx, requests, a.current.readOnly)
	if err != nil || len(plan) == 0 {
		return err
	}
	defer a.unit.watch.LockedSince(time.Now())
	return a.txn.Lock(ctx, plan)
}

// lockInstead takes the locks of a statement that Citus cannot run, and refuses it. The turn is held.
func (a *attempt) lockInstead(ctx context.Context, intent *locks.Intent) error {
	if err := a.txn.Check(ctx); err != nil {
		return err
	}
	plan, err := a.plan(ctx, []locks.Request{intent.Request.Bare()}, false)
	if err == nil {
		err = a.txn.Lock(ctx, plan)
	}
	intent.Held = err == nil
	return cmp.Or(err, locks.ErrSpread)
}

// plan orders locks that were found on the way, and keeps them for a restart. It first takes what a
// restart could not declare, because it was found under the present settings. The turn is held.
func (a *attempt) plan(ctx context.Context, requests []locks.Request, readOnly bool) (locks.Plan, error) {
	plan, err := a.unit.db.planLocks(requests, a.txn.Isolation(), readOnly)
	if err != nil {
		return nil, err
	}
	if a.onReplica() && len(plan) > 0 {
		return nil, a.txn.Fail(errLockOnReplica)
	}
	scope := a.txn.Scope(a.current.scope)
	due := a.unit.learned.Due(scope, a.found)
	bare := make([]locks.Request, len(requests))
	for i, r := range requests {
		bare[i] = r.Bare()
		a.found = append(a.found, locks.Found{Request: bare[i], Scope: scope})
	}
	if a.unit.watch.Found(bare); len(due) == 0 {
		return plan, nil
	}
	first, err := a.unit.db.planLocks(due, a.txn.Isolation(), readOnly)
	if err == nil {
		err = a.txn.Lock(ctx, first)
	}
	return plan, err
}

func (db *DB) planLocks(requests []locks.Request, isolation pgx.TxIsoLevel, readOnly bool) (locks.Plan, error) {
	plan, err := locks.NewPlan(requests)
	switch {
	case err != nil:
		return nil, err
	case plan.HasAdvisory() && strictness(isolation) > 1:
		return nil, locks.ErrAdvisoryIsolation
	case plan.HasRows() && readOnly:
		return nil, errors.New("PostgreSQL refuses row locks in a read-only transaction: drop ReadOnly, or the locks")
	}
	return plan, db.tables.Admit(plan)
}

func (j job) requests(o Options) []locks.Request {
	var fromState lockorder.Set
	if j.locks != nil {
		fromState = j.locks()
	}
	return requestsOf(o.Locks, fromState)
}

func requestsOf(sets ...lockorder.Set) []locks.Request {
	var requests []locks.Request
	for _, set := range sets {
		requests = slices.Grow(requests, len(set))
		for _, l := range set {
			requests = append(requests, locks.RequestOf(l))
		}
	}
	return requests
}
