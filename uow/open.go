package uow

import (
	"context"
	"errors"

	"github.com/pguow/pguow/internal/admission"
	"github.com/pguow/pguow/internal/locks"
	"github.com/pguow/pguow/internal/setting"
	"github.com/pguow/pguow/internal/txn"
)

// open waits in line, and takes a connection and the declared locks. For an Apply, it does all the rest too.
func (a *attempt) open(ctx context.Context) error {
	u := a.unit
	requests := append(u.job.requests(u.options), u.learned.Requests()...)
	plan, err := u.plan(requests)
	if err != nil {
		return err
	}
	if u.watch.Declared(requests); len(plan) > 0 && !u.db.main.Live.NoLines.Load() {
		u.db.main.Lines.Join(&a.ticket, admission.Wish{
			Unit: &u.watch.Unit, Scope: u.settings.Scope(), OneTrip: u.job.isApply(), Watcher: &u.watch, Prober: (*prober)(a),
			LockTimeout: u.limits().Lock, AcquireTimeout: u.db.config.AcquireTimeout,
		}, plan)
	}
	if u.options.Replica && len(plan) == 0 && u.mayUseReplica(ctx) {
		a.from = &u.db.read
	}
	for {
		if stepOut, err := a.connect(ctx, plan, requests); !stepOut {
			return u.learned.Review(err)
		}
		u.watch.SteppedOut()
		u.giveBack(ctx, &a.lease)
		if plan, err = u.plan(requests); err != nil { // a plan serves once
			return err
		}
	}
}

func (u *unit) plan(requests []locks.Request) (locks.Plan, error) {
	plan, err := u.db.planLocks(requests, u.options.Isolation, u.options.ReadOnly)
	if err == nil && u.job.isApply() {
		err = plan.Enforce(requests)
	}
	return plan, err
}

// connect is one go at open. It reports a step out if a lock is taken that the unit may not wait for with a connection.
func (a *attempt) connect(ctx context.Context, plan locks.Plan, requests []locks.Request) (stepOut bool, err error) {
	u := a.unit
	if err := a.ticket.Wait(ctx); err != nil {
		return false, err
	}
	if u.quota().Reached() {
		a.ticket.StandAside()
	}
	if a.lease, err = u.acquire(ctx, *a.from, &a.ticket); err != nil {
		if a.fallsBack(ctx, err) {
			a.from = &u.db.main
			return a.connect(ctx, plan, requests)
		}
		return false, err
	}
	a.lease.Tag = a.root.tag
	u.watch.Connected(a.lease.Conn, a.from.Live)
	patience, ok := a.ticket.Arrive()
	if !ok {
		return true, nil
	}
	plan.Hope()
	if err = a.begin(ctx, plan, patience); errors.Is(err, locks.ErrUnsure) {
		a.lease.Rollback(ctx)
		if plan, err = u.plan(requests); err == nil {
			err = a.begin(ctx, plan, patience)
		}
	}
	return a.ticket.Answered(admission.Answer{Plan: plan, Err: err, Hurried: a.txn.Hurried(), LockTimeout: a.txn.LockTimeout()})
}

// begin starts a transaction on the attempt's connection, and sends it if there is anything to lock or apply.
func (a *attempt) begin(ctx context.Context, plan locks.Plan, patience admission.Patience) error {
	u := a.unit
	if patience.Try {
		plan.Try()
	}
	a.txn = txn.Txn{}
	a.txn.Init(a.lease.Conn, a.from.Pgx, setting.Opening{
		Isolation: u.options.Isolation, ReadOnly: u.options.ReadOnly, Limits: u.limits(), Settings: u.settings, Hurry: patience.Limit,
	}, &u.watch)
	switch {
	case u.job.isApply():
		return a.txn.Apply(ctx, plan, u.job.writes)
	case len(plan) > 0:
		return a.txn.Open(ctx, plan)
	}
	return nil
}

// prober asks the server about locks as an attempt would. It uses only what never changes in one.
type prober attempt

func (p *prober) Probe(ctx context.Context, targets []locks.Target) (taken []locks.Target, tableLocked bool) {
	return p.unit.db.main.Probe(ctx, p.unit.settings, p.root.tag, targets)
}

func (u *unit) acquire(ctx context.Context, from admission.Pool, ticket *admission.Ticket) (admission.Lease, error) {
	return from.Acquire(ctx, u.db.config.AcquireTimeout, u.quota(), ticket)
}

func (u *unit) quota() admission.Quota { return u.db.quotas.For(u.watch.Name, u.options.MaxConcurrent) }

// giveBack undoes acquire, if that is still to do.
func (u *unit) giveBack(ctx context.Context, lease *admission.Lease) {
	if lease.Conn != nil {
		u.watch.GaveBack()
		lease.Release(ctx)
		*lease = admission.Lease{}
	}
}
