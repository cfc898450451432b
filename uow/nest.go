package uow

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/pguow/pguow/internal/admission"
	"github.com/pguow/pguow/internal/callsite"
	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/locks"
	"github.com/pguow/pguow/internal/outcome"
	"github.com/pguow/pguow/internal/setting"
	"github.com/pguow/pguow/internal/wire"
)

// Do runs fn as a unit inside this one, under a savepoint. If fn fails, its writes, locks and
// after-commit hooks are undone, and the outer callback may go on. nil means pending: the
// outermost unit commits. A deadlock, lock timeout, serialization failure or lost connection
// restarts the outermost unit, whatever the outer callback does with the error.
// With o.Join there is no savepoint, and any failure is the enclosing unit's too.
//
// o.Locks follow the rule of [Tx.Lock]. o.Isolation may not be stricter than the outer unit's,
// o.Settings end with fn, and o.Retry and o.MaxConcurrent are not used. Savepoints nest at most 64 deep.
func (tx *Tx) Do(ctx context.Context, o Options, fn func(context.Context, *Tx) error) error {
	return tx.run(ctx, o, job{site: callsite.Caller(), write: fn})
}

func (tx *Tx) run(ctx context.Context, o Options, j job) (err error) {
	name := tx.attempt.unit.db.nameOf(o, j.site)
	err = failure.ErrAbandoned
	defer func() {
		if o.Join && err != nil && !errors.Is((*handle)(tx).Admit(ctx), ErrTxDone) {
			_ = tx.attempt.txn.Fail(&outcome.Joined{Err: err})
		}
	}()
	if err := j.check(o); err != nil {
		return named(name, err)
	}
	if j.read != nil {
		reading := o
		reading.ReadOnly = true
		if err := tx.nest(ctx, name, j.site, reading, nil, func(ctx context.Context, tx *Tx) error { return j.read(ctx, tx) }); err != nil {
			return err
		}
	}
	return tx.nest(ctx, name, j.site, o, j.requests(o), j.write)
}

// inner is a unit inside another.
type inner struct {
	Tx
	site      callsite.Site
	savepoint *savepoint  // nil if it has joined
	restore   []wire.Step // put back the outer unit's settings
}

// nest runs fn with a handle of its own.
func (tx *Tx) nest(ctx context.Context, name string, site callsite.Site, o Options, requests []locks.Request, fn func(context.Context, *Tx) error) (err error) {
	ctx, span := tx.attempt.unit.watch.Inner(ctx, name, site)
	defer func() { span.End(err) }()
	in := &inner{site: site}
	if err := in.begin(ctx, tx, o); err != nil {
		return named(name, err)
	}
	returned, own := failure.ErrAbandoned, true
	defer func() {
		var stillOwn bool
		if stillOwn, err = in.finish(ctx, returned); err != nil && (!own || !stillOwn) {
			err = named(name, err)
		}
	}()
	in.mark.Run(func() {
		if len(requests) > 0 {
			if err := in.lock(in.ctx, requests); err != nil {
				returned, own = err, false
				return
			}
		}
		returned = fn(in.ctx, &in.Tx)
	})
	return nil
}

// begin makes in the innermost handle.
func (in *inner) begin(ctx context.Context, caller *Tx, o Options) error {
	a, u := caller.attempt, caller.attempt.unit
	if err := a.enter(ctx, (*handle)(caller)); err != nil {
		return err
	}
	defer a.txn.Turn.Unlock()
	outer := a.current
	configured, settings, err := u.db.config.settings(ctx, o, *outer.configured)
	if err == nil {
		err = a.checkIsolation(ctx, o)
	}
	if err != nil {
		return err
	}
	in.Tx = Tx{
		attempt: a, parent: outer, readOnly: outer.readOnly || o.ReadOnly, configured: &configured,
		scope: settings.Changes(outer.scope, u.settings), tag: settings.Tag(outer.tag),
	}
	in.setContext(context.WithValue(&admission.UnitContext{Context: ctx, Unit: &u.watch.Unit}, a, &in.Tx))
	if o.LockTimeout != 0 {
		settings = slices.Insert(slices.Clip(settings), 0, setting.LockTimeout(o.LockTimeout))
	}
	var steps []wire.Step
	steps, in.restore = settings.Override(outer.slots)
	in.slots = outer.slots + len(settings)
	if o.ReadOnly {
		steps = append(steps, makeReadOnly)
	}
	if !o.Join || o.ReadOnly {
		in.savepoint, err = a.push(ctx, &in.Tx, true, steps...)
		return err
	}
	a.mu.Lock()
	a.txn.Queue(steps...)
	a.txn.Retag(in.tag)
	a.current = &in.Tx
	a.mu.Unlock()
	_ = a.txn.FlushIfRaw(ctx) // an error has failed the transaction
	return nil
}

func (a *attempt) checkIsolation(ctx context.Context, o Options) error {
	if strictness(o.Isolation) <= max(1, strictness(a.txn.Isolation())) {
		return nil
	}
	if err := a.txn.Begin(ctx); err != nil { // the server may have a stricter default
		return err
	}
	if level := a.txn.Isolation(); strictness(o.Isolation) > strictness(level) {
		return fmt.Errorf("it asks for %s inside a unit that runs at %s: set Isolation on the outermost unit", o.Isolation, level)
	}
	return nil
}

// finish ends the handle and its savepoint, and reports whether the error is the callback's own.
func (in *inner) finish(ctx context.Context, returned error) (own bool, err error) {
	a := in.attempt
	a.txn.Turn.Lock()
	defer a.txn.Turn.Unlock()
	if errors.Is((*handle)(&in.Tx).Admit(in.ctx), ErrTxDone) {
		return false, ErrTxDone // the outer callback did not wait for this goroutine
	}
	a.tidy()
	defer in.end()
	own, err = outcome.Weigh(returned, a.txn.Err(), nil)
	switch {
	case err != nil:
	case in.savepoint != nil:
		err = a.keep(ctx, in.savepoint, in.site, in.restore...)
	default:
		a.txn.Queue(in.restore...)
		err = a.txn.FlushIfRaw(ctx)
	}
	if err != nil && in.savepoint != nil {
		a.undo(ctx, in.savepoint, err)
	}
	return own, err
}
