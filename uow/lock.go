package uow

import (
	"context"
	"time"

	"github.com/pguow/pguow/internal/live"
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
	t := tx.txn
	if err := tx.enter(ctx); err != nil {
		return err
	}
	defer t.line.mu.Unlock()
	plan, err := t.unit.db.planLocks(requests, t.id.isolation, tx.innermost().readOnly)
	if err != nil || len(plan) == 0 {
		return err
	}
	if err := t.held.Schedule(plan); err != nil {
		return err
	}
	t.note(requests...)
	defer t.unit.lockedSince(time.Now())
	if err := t.flush(ctx, appendLocks(nil, plan)...); err != nil {
		return err
	}
	defer t.held.Record(plan)
	return plan.Finish(func(steps ...locks.Step) error { return t.flush(ctx, lockSteps(steps)...) })
}

// expect applies Lock's rule to the row locks that a statement is about to take,
// and returns the steps that must go ahead of it.
func (tx *Tx) expect(intent *locks.Intent) ([]step, error) {
	if intent == nil || !intent.Locks() {
		return nil, nil
	}
	t := tx.txn
	plan, err := t.unit.db.planLocks([]locks.Request{intent.Request}, t.id.isolation, false)
	if err != nil {
		return nil, err
	}
	try, err := t.held.Expect(plan)
	if err != nil {
		return nil, err
	}
	if t.note(intent.Request); try == nil {
		return nil, nil
	}
	return appendLocks(nil, try), nil
}

// note keeps requests for a restart, and shows them to whoever looks at the unit.
func (t *txn) note(requests ...locks.Request) {
	for _, r := range requests {
		t.found = append(t.found, r.Bare())
	}
	t.unit.Update(func(s *live.State) { s.Locks = append(s.Locks, t.found[len(t.found)-len(requests):]...) })
}

// enter takes the line for a transaction that can still go on.
func (tx *Tx) enter(ctx context.Context) error {
	if err := enter(ctx, tx); err != nil {
		return err
	}
	if err := tx.txn.check(ctx); err != nil {
		tx.txn.line.mu.Unlock()
		return err
	}
	return nil
}

// innermost returns the handle whose settings are in force. It changes only under the line.
func (tx *Tx) innermost() *Tx { return tx.txn.current }
