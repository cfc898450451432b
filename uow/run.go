package uow

import (
	"context"
	"errors"
	"fmt"

	"github.com/pguow/pguow/internal/callsite"
	"github.com/pguow/pguow/internal/wire"
	"github.com/pguow/pguow/lockorder"
)

// Runner is a [*DB], a [*Tx] or an [*Ambient]. A service method that takes one works alone, as its own
// transaction, and inside a larger unit, as a savepoint or with [Options].Join.
type Runner interface {
	Do(ctx context.Context, o Options, fn func(context.Context, *Tx) error) error

	run(ctx context.Context, o Options, j job) error
}

// job is a unit's work without its types.
type job struct {
	site  callsite.Site
	read  func(context.Context, Reader) error // optional
	locks func() lockorder.Set                // optional
	write func(context.Context, *Tx) error

	writes []wire.Step // of an Apply, in place of write; never nil there
}

func (j job) isApply() bool { return j.writes != nil }

func (j job) check(o Options) error {
	if j.write == nil && !j.isApply() {
		return errNilCallback
	}
	return o.check()
}

// Do runs fn in a transaction that holds o.Locks, commits if fn returns nil, and then runs
// the hooks. After a retryable error it rolls back and calls fn again. fn's own error comes
// back unwrapped. A panic rolls back and goes on its way.
func (db *DB) Do(ctx context.Context, o Options, fn func(context.Context, *Tx) error) error {
	return db.run(ctx, o, job{site: callsite.Caller(), write: fn})
}

// Work is a unit with a read phase, whose state is S, and a result R.
type Work[S, R any] struct {
	// Read runs before the transaction, and again on each attempt, so it must have no side
	// effects. What it reads can be stale by the time of Write: guard that with a lock or a
	// version. It tries Config.ReadPool first; if it fails there, and on retries, it runs on
	// the main pool. Inside a larger unit it reads through that transaction. Optional.
	Read func(context.Context, Reader) (S, error)
	// Locks joins Options.Locks. Optional.
	Locks func(S) lockorder.Set
	// Write is the callback.
	Write func(context.Context, *Tx, S) (R, error)
}

// Run runs w as a unit. It returns the result of the attempt that committed, or a zero R with the error.
func Run[S, R any](ctx context.Context, r Runner, o Options, w Work[S, R]) (R, error) {
	var state S
	var result R
	j := job{site: callsite.Caller()}
	if w.Read != nil {
		j.read = func(ctx context.Context, q Reader) (err error) {
			state, err = w.Read(ctx, q)
			return err
		}
	}
	if w.Locks != nil {
		j.locks = func() lockorder.Set { return w.Locks(state) }
	}
	if w.Write != nil {
		j.write = func(ctx context.Context, tx *Tx) (err error) {
			result, err = w.Write(ctx, tx, state)
			return err
		}
	}
	return runFor(ctx, r, o, j, &result)
}

// Value is Do for a callback with a result. It returns the result of the attempt that
// committed, or a zero R with the error.
func Value[R any](ctx context.Context, r Runner, o Options, fn func(context.Context, *Tx) (R, error)) (R, error) {
	return value(ctx, r, o, callsite.Caller(), fn)
}

func value[R any](ctx context.Context, r Runner, o Options, site callsite.Site, fn func(context.Context, *Tx) (R, error)) (R, error) {
	var result R
	j := job{site: site}
	if fn != nil {
		j.write = func(ctx context.Context, tx *Tx) (err error) {
			result, err = fn(ctx, tx)
			return err
		}
	}
	return runFor(ctx, r, o, j, &result)
}

func runFor[R any](ctx context.Context, r Runner, o Options, j job, result *R) (zero R, err error) {
	if r == nil || r == Runner((*DB)(nil)) || r == Runner((*Tx)(nil)) || r == Runner((*Ambient)(nil)) {
		return zero, errors.New("uow: the Runner is nil: pass a *DB or a *Tx")
	}
	if err := r.run(ctx, o, j); err != nil {
		return zero, err
	}
	return *result, nil
}

// Batches repeats fn, a unit each time, until it reports zero rows. It returns the total of
// the batches that are known to have committed, with an error too.
func Batches(ctx context.Context, db *DB, o Options, fn func(context.Context, *Tx) (int64, error)) (int64, error) {
	site := callsite.Caller()
	if fn == nil {
		return 0, fmt.Errorf("uow: Batches: %w", errNilCallback)
	}
	var total int64
	for {
		rows, err := value(ctx, db, o, site, func(ctx context.Context, tx *Tx) (int64, error) {
			rows, err := fn(ctx, tx)
			if err == nil && rows < 0 {
				err = fmt.Errorf("uow: the batch at %v reported %d rows: return the number that it changed", site, rows)
			}
			return rows, err
		})
		if total += rows; err != nil || rows == 0 {
			return total, err
		}
	}
}
