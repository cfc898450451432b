package uow

import (
	"context"
	"errors"
	"sync"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/admission"
	"github.com/pguow/pguow/internal/ambient"
	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/live"
	"github.com/pguow/pguow/internal/locks"
	"github.com/pguow/pguow/internal/outcome"
	"github.com/pguow/pguow/internal/txn"
)

// attempt is the transaction of one attempt, with its handles. Those are shared with user code,
// so until root has ended its fields are guarded; from then on they belong to the unit's goroutine.
type attempt struct {
	unit   *unit
	number int
	from   *admission.Pool
	root   Tx
	ticket admission.Ticket

	txn          txn.Txn // its Turn guards the fields of this block, and is taken before mu
	lease        admission.Lease
	found        []locks.Found // locks asked for on the way, which a restart declares
	largeObjects pgx.Tx
	loose        ambient.Savepoints

	mu           sync.Mutex // guards the fields of this block, each Tx's done, and the unit's hooks
	current      *Tx        // the innermost running handle; changed only under the Turn too
	beforeCommit []func(context.Context, *Tx) error
}

func (u *unit) newAttempt(ctx context.Context) *attempt {
	a := &attempt{unit: u, number: u.watch.Attempts(), from: &u.db.main}
	a.root = Tx{attempt: a, readOnly: u.options.ReadOnly, configured: &u.configured, tag: u.settings.Tag("")}
	a.root.setContext(ctx)
	a.current = &a.root
	return a
}

// call runs the callback and the BeforeCommit functions. When it ends, so has the Tx.
func (a *attempt) call() error {
	u := a.unit
	u.watch.Pool.Callbacks.Add(1)
	defer u.watch.Pool.Callbacks.Add(-1)
	if a.onReplica() {
		a.from.Live.Callbacks.Add(1)
		defer a.from.Live.Callbacks.Add(-1)
	}
	u.watch.Opened()
	returned := a.callAll()
	first := a.txn.Err()
	own, err := outcome.Weigh(returned, first, u.policy.Also)
	u.last.callersOwn = own
	switch code := failure.Code(first); {
	case errors.Is(first, failure.ErrBusy):
		return u.learned.Add(a.found, err)
	case code == "55P03" || code == "40P01":
		return failure.InStatement(a.txn.Latest(), err)
	case err == nil && a.number == 1 && u.watch.Pool.RetryOnce.Load():
		return errRehearsed
	}
	return err
}

func (a *attempt) callAll() error {
	defer func() {
		a.seize()
		defer a.txn.Turn.Unlock()
		a.txn.NoticeEscape()
		a.root.end()
	}()
	fn := a.unit.job.write
	for next := 0; fn != nil; next++ {
		if err := fn(a.root.ctx, &a.root); err != nil {
			return err
		}
		a.seize()
		a.txn.Turn.Unlock()
		fn = a.beforeCommitAt(next)
	}
	return nil
}

func (a *attempt) beforeCommitAt(i int) func(context.Context, *Tx) error {
	a.mu.Lock()
	defer a.mu.Unlock()
	if i >= len(a.beforeCommit) || a.txn.Err() != nil {
		return nil
	}
	return a.beforeCommit[i]
}

// seize takes the turn after a function has returned, and deals with what it left open.
func (a *attempt) seize() {
	if !a.txn.Turn.TryLock() {
		_ = a.txn.Fail(errLeftRunning)
		a.txn.Turn.Lock()
	}
	a.tidy()
}

func (a *attempt) commit(ctx context.Context) error {
	a.unit.watch.Enter(live.Committing)
	return a.txn.Commit(ctx)
}

// release ends the transaction if it is still open, and gives back its connection.
// It returns the attempt's error, unless that would be a false answer.
func (a *attempt) release(ctx context.Context, err error) error {
	defer a.ticket.Leave()
	if a.lease.Conn == nil {
		return err
	}
	u := a.unit
	u.watch.Releasing(a.lease.Heard(), u.job.isApply())
	defer u.giveBack(ctx, &a.lease)
	a.closeLargeObjects(ctx)
	unknown, escaped := a.txn.End(ctx)
	if u.last.unknown = unknown; escaped != nil {
		u.last.callersOwn = false
		return escaped
	}
	return err
}
