// Package hooks runs side effects after a transaction has ended.
//
// Hooks live in memory, and a crash loses them. Work that must happen belongs in the
// database, as a job inserted by the transaction itself.
package hooks

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime/debug"
	"time"

	"github.com/pguow/pguow/internal/failure"
)

// Func is a side effect. Its context keeps the caller's values, but not its cancellation.
type Func func(context.Context) error

// List keeps the hooks of one transaction. The zero value is ready to use.
// A List is for one goroutine at a time.
type List struct {
	// Timeout is the deadline of each hook's context; zero or less means none.
	Timeout time.Duration
	// OnError receives the error or panic of a hook. Default: log it with slog, without
	// the text of a database error, which can quote arguments.
	OnError func(context.Context, error)

	entries []entry
}

// entry is one hook, in one of its first three fields.
type entry struct {
	afterCommit   Func
	afterRollback func(context.Context, error) error
	afterEnd      func(context.Context, error) error
	undone        error // why the savepoint that registered the hook was rolled back
}

// AfterCommit registers fn to run if the transaction commits.
func (l *List) AfterCommit(fn Func) {
	if fn == nil {
		fn = func(context.Context) error { return errNilHook }
	}
	l.entries = append(l.entries, entry{afterCommit: fn})
}

// AfterRollback registers fn to run if the transaction, or the savepoint in force, rolls back.
func (l *List) AfterRollback(fn func(ctx context.Context, cause error) error) {
	if fn == nil {
		fn = func(context.Context, error) error { return errNilHook }
	}
	l.entries = append(l.entries, entry{afterRollback: fn})
}

// AfterEnd registers fn to run however the transaction ends, even if nobody knows how. It is for
// evicting a cache. outcome is what Run is given, or the cause of a rollback to the savepoint in force.
func (l *List) AfterEnd(fn func(ctx context.Context, outcome error) error) {
	if fn == nil {
		fn = func(context.Context, error) error { return errNilHook }
	}
	l.entries = append(l.entries, entry{afterEnd: fn})
}

var (
	errNilHook    = errors.New("hooks: a nil hook was registered")
	errRolledBack = errors.New("rolled back to a savepoint")
)

// Savepoint returns the function to call if the transaction rolls back to this point. Of the
// hooks registered in between, it drops those for a commit, and makes the others
// run with its cause however the transaction ends.
func (l *List) Savepoint() (rolledBack func(cause error)) {
	mark := len(l.entries)
	return func(cause error) {
		if cause == nil {
			cause = errRolledBack
		}
		for i := mark; i < len(l.entries); i++ {
			if l.entries[i].undone == nil {
				l.entries[i].undone = cause
			}
		}
	}
}

// Run empties the list and calls, in the order registered, the hooks that fit the outcome:
// nil for a commit, else the cause of the rollback. After retry.ErrCommitUnknown it calls
// only those of AfterEnd. A hook that fails does not stop the others. Release the connection first.
func (l *List) Run(ctx context.Context, outcome error) {
	entries := l.entries
	l.entries = nil
	if len(entries) == 0 {
		return
	}
	unknown := errors.Is(outcome, failure.ErrCommitUnknown)
	ctx = context.WithoutCancel(ctx)
	for _, e := range entries {
		cause := e.undone
		if cause == nil {
			cause = outcome
		}
		var err error
		switch {
		case e.afterEnd != nil:
			err = l.call(ctx, func(ctx context.Context) error { return e.afterEnd(ctx, cause) })
		case unknown:
		case cause == nil && e.afterCommit != nil:
			err = l.call(ctx, e.afterCommit)
		case cause != nil && e.afterRollback != nil:
			err = l.call(ctx, func(ctx context.Context) error { return e.afterRollback(ctx, cause) })
		}
		if err != nil {
			l.report(ctx, err)
		}
	}
}

func (l *List) call(ctx context.Context, fn Func) (err error) {
	if l.Timeout > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, l.Timeout)
		defer cancel()
	}
	defer func() {
		switch value := recover().(type) {
		case nil:
		case error:
			err = fmt.Errorf("hooks: panic: %w\n%s", value, debug.Stack())
		default:
			err = fmt.Errorf("hooks: panic: %v\n%s", value, debug.Stack())
		}
	}()
	return fn(ctx)
}

func (l *List) report(ctx context.Context, err error) {
	if l.OnError != nil {
		l.OnError(ctx, err)
		return
	}
	slog.ErrorContext(ctx, "hook failed", "error", failure.Loggable(err))
}
