package txn

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/outcome"
	"github.com/pguow/pguow/internal/setting"
	"github.com/pguow/pguow/internal/wire"
)

// MaxSubtransactions is the most that the server tracks cheaply. Past it, every snapshot on the server slows down.
const MaxSubtransactions = 64

// Savepoint is a point that the transaction can return to. It travels with the next
// statement, and is never sent if there is none.
type Savepoint struct {
	ReadOnly bool // the caller has made it so

	name         string
	at           int // its place in the queue, until it is sent
	depth        int // the bounded ones, up to and with it
	sent, set    bool
	opening      *setting.Opening
	early        bool // it was set before the opening had ended
	writes, kept int
	undoLocks    func()
}

// Read implements [wire.Result].
func (sp *Savepoint) Read(results pgx.BatchResults) error {
	_, err := results.Exec()
	sp.set, sp.early = err == nil, !sp.opening.Done()
	return err
}

// Explain implements [wire.Result].
func (*Savepoint) Explain(err error) error { return err }

// Push queues a savepoint. Follow it with FlushIfDue. Only one that is bounded counts towards the limit on nesting.
func (t *Txn) Push(bounded bool) (*Savepoint, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	depth := 0
	if n := len(t.savepoints); n > 0 {
		depth = t.savepoints[n-1].depth
	}
	if bounded {
		depth++
	}
	if depth > MaxSubtransactions {
		return nil, fmt.Errorf("units nest more than %d deep: look for a recursion, or set Options.Join", MaxSubtransactions)
	}
	sp := &Savepoint{name: "uow_" + strconv.Itoa(len(t.savepoints)+1), at: len(t.queue), writes: t.writes, kept: t.kept, undoLocks: t.held.Savepoint()}
	sp.depth, sp.opening = depth, &t.opening
	t.savepoints = append(t.savepoints, sp)
	t.queue = append(t.queue, wire.Step{SQL: "SAVEPOINT " + sp.name, Kind: wire.Savepoint, Result: sp})
	return sp, nil
}

// FlushIfDue sends the queue if it holds a statement of the caller's, whose failure belongs
// on this side of a savepoint, or if the caller can send statements past it.
func (t *Txn) FlushIfDue(ctx context.Context) error {
	t.mu.Lock()
	due := t.queued > 0
	t.mu.Unlock()
	if !due {
		return t.FlushIfRaw(ctx)
	}
	return t.Flush(ctx)
}

// FlushIfRaw sends the queue only in the second case.
func (t *Txn) FlushIfRaw(ctx context.Context) error {
	t.mu.Lock()
	due := t.raw.Load() && slices.ContainsFunc(t.queue, ours)
	t.mu.Unlock()
	if !due {
		return nil
	}
	return t.Flush(ctx)
}

// Holds reports whether sp has not ended. Any goroutine may ask.
func (t *Txn) Holds(sp *Savepoint) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Contains(t.savepoints, sp)
}

// Keep ends sp and keeps its work, and reports whether that is the first subtransaction too many.
// restore are steps that go last inside it. After an error, call Undo.
func (t *Txn) Keep(ctx context.Context, sp *Savepoint, restore ...wire.Step) (overflows bool, err error) {
	if err := t.Check(ctx); err != nil {
		return false, err
	}
	t.mu.Lock()
	empty := !sp.sent && !slices.ContainsFunc(t.queue[sp.at:], theirs)
	if empty {
		t.queue = t.queue[:sp.at]
	}
	t.mu.Unlock()
	if !empty {
		t.Queue(append(restore, wire.Step{SQL: "RELEASE " + sp.name, Kind: wire.Fence})...)
		if err := t.FlushIfDue(ctx); err != nil {
			return false, err
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.savepoints = t.savepoints[:slices.Index(t.savepoints, sp)]
	if t.writes == sp.writes {
		return false, nil
	}
	t.kept++
	return t.kept == MaxSubtransactions+1, nil
}

// Undo rolls back to sp, and ends it. It reports whether that has made good the error which had
// failed the transaction. One that dooms all of it stays.
func (t *Txn) Undo(ctx context.Context, sp *Savepoint) (mended bool) {
	sp.undoLocks()
	if t.conn.Dropped() {
		_ = t.Fail(errUnsent)
	}
	t.mu.Lock()
	t.savepoints, t.kept = t.savepoints[:slices.Index(t.savepoints, sp)], sp.kept
	if sp.sent {
		sp.at = 0
	}
	t.queue, t.queued = t.queue[:sp.at], 0
	for _, s := range t.queue {
		if theirs(s) {
			t.queued++
		}
	}
	unusable := t.conn.Status() == outcome.Closed || t.conn.Pgx.PgConn().IsBusy() // as a panic can leave it
	doomed := sp.sent && !sp.set || t.first != nil && (unusable || !outcome.Contained(t.first))
	if doomed {
		t.first = cmp.Or(t.first, errUnsent)
	} else {
		mended, t.first = t.first != nil, nil
	}
	t.mu.Unlock()
	if sp.sent && !doomed {
		ctx, cancel := wire.Detach(ctx)
		defer cancel()
		_, err := t.conn.Pgx.Exec(ctx, "ROLLBACK TO "+sp.name+"; RELEASE "+sp.name)
		_ = t.Settle(ctx, err, true)
		if t.conn.Audit != nil {
			t.conn.Audit.RolledBack("SAVEPOINT " + sp.name)
		}
		if err == nil && sp.early && t.opening.Done() { // Citus's workers have forgotten what the opening told them
			_ = t.send(ctx, t.settings.ShareWithLockTimeout(nil, t.conn))
		}
	}
	return mended
}
