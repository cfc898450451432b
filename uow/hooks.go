package uow

import (
	"context"
	"errors"

	"github.com/pguow/pguow/hooks"
	"github.com/pguow/pguow/internal/callsite"
	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/live"
)

// BeforeCommit registers fn to run after the outermost callback, in order and under its
// rules. An error fails the attempt. fn is dropped with a [Tx.Do] that rolls back.
func (tx *Tx) BeforeCommit(fn func(context.Context, *Tx) error) {
	tx.register("BeforeCommit", callsite.Caller(), nilHook(fn == nil), func(a *attempt) { a.beforeCommit = append(a.beforeCommit, fn) })
}

// AfterCommit registers fn to run once the outermost unit has committed and its connection
// is back in the pool, before that unit returns. fn is dropped with an attempt that is
// retried and with a [Tx.Do] that rolls back. Its error goes to [Config].OnHookError.
func (tx *Tx) AfterCommit(fn hooks.Func) {
	tx.register("AfterCommit", callsite.Caller(), nilHook(fn == nil), func(a *attempt) { a.unit.last.hooks.adding().AfterCommit(fn) })
}

// AfterRollback registers fn to run when the outermost unit has ended, if that unit or the
// [Tx.Do] in force rolled back. fn is dropped with an attempt that is retried, and after
// [ErrCommitUnknown]. Its error goes to [Config].OnHookError.
func (tx *Tx) AfterRollback(fn func(ctx context.Context, cause error) error) {
	tx.register("AfterRollback", callsite.Caller(), nilHook(fn == nil), func(a *attempt) { a.unit.last.hooks.adding().AfterRollback(fn) })
}

// AfterEnd registers fn to run once when the outermost unit has ended, however it did. It is for
// evicting a cache. outcome is nil after a commit, matches [ErrCommitUnknown] if that is in doubt, and is otherwise
// why the unit, or the [Tx.Do] in force, rolled back. fn is dropped with an attempt that is retried.
// Its error goes to [Config].OnHookError.
func (tx *Tx) AfterEnd(fn func(ctx context.Context, outcome error) error) {
	tx.register("AfterEnd", callsite.Caller(), nilHook(fn == nil), func(a *attempt) { a.unit.last.hooks.adding().AfterEnd(fn) })
}

func nilHook(isNil bool) error {
	if isNil {
		return errors.New("the function is nil")
	}
	return nil
}

// hookList is the hooks of one attempt. The attempt's mu guards it during the callback.
type hookList struct {
	hooks.List
	undoAll func(cause error) // nil while there are none
}

func (l *hookList) adding() *hooks.List {
	if l.undoAll == nil {
		l.undoAll = l.Savepoint()
	}
	return &l.List
}

var errRolledBack = errors.New("rolled back")

func (u *unit) runHooks(ctx context.Context, outcome error) {
	l := &u.last.hooks
	if l.undoAll == nil {
		return
	}
	if outcome != nil && !u.last.unknown { // even if the callback passed on another DB's ErrCommitUnknown
		l.undoAll(outcome)
		outcome = errRolledBack
	}
	l.Timeout, l.OnError = u.db.config.HookTimeout, u.hookFailed
	l.Run(u.watch.EnterStep(u.db.router.Outside(ctx), live.Hooks), outcome)
}

func (u *unit) hookFailed(ctx context.Context, err error) {
	u.watch.HookFailed(err)
	if report := u.db.config.OnHookError; report != nil {
		report(ctx, err)
		return
	}
	u.db.watch.Log().ErrorContext(ctx, "uow: hook failed", "unit", u.watch.Name, "site", u.watch.Site.String(), "error", failure.Loggable(err))
}
