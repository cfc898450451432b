package txn

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/inquiry"
	"github.com/pguow/pguow/internal/locks"
	"github.com/pguow/pguow/internal/outcome"
	"github.com/pguow/pguow/internal/wire"
)

// Commit sends the queue and COMMIT in one round trip, once the transaction's id is known.
func (t *Txn) Commit(ctx context.Context) error {
	if err := t.Check(ctx); err != nil {
		return err
	}
	steps, err := t.ahead(ctx, t.dequeue(anyStep), wire.Commit.SQL, true)
	if err != nil {
		return err
	}
	// A statement with a round trip of its own may take long, or end the transaction.
	if slices.ContainsFunc(steps, solo) {
		n := len(steps)
		for !solo(steps[n-1]) {
			n--
		}
		if steps, err = steps[n:], t.send(ctx, slices.Clip(steps[:n])); err != nil {
			return err
		}
	}
	// Once COMMIT is written to a dead connection, a restarted server can no longer vouch that it never arrived.
	if err := t.conn.Probe(); err != nil {
		return t.Settle(ctx, err, true)
	}
	if t.unchecked.Load() && t.id.XID != "" {
		steps = append(steps, t.id.StillOpen())
	}
	return t.commitWith(ctx, steps)
}

func solo(s wire.Step) bool { return s.Kind == wire.Solo }

// Apply is the whole transaction: the locks of plan, writes and COMMIT. It takes one round trip if each write, and the server, allow that.
func (t *Txn) Apply(ctx context.Context, plan locks.Plan, writes []wire.Step) error {
	finds, err := t.fit(ctx, plan)
	if err != nil {
		return err
	}
	if slices.ContainsFunc(writes, solo) || !plan.Enforced() || t.conn.Split() { // there the opening alone is refused before any commit
		if t.Queue(writes...); len(plan) > 0 {
			if err := t.open(ctx, plan, finds); err != nil {
				return err
			}
		}
		return t.Commit(ctx)
	}
	for _, s := range writes {
		t.noteLocked(s.SQL, false)
	}
	return t.commitWith(ctx, append(t.openingWith(plan, len(writes)+1), writes...))
}

// A cancel request ends the wait for a synchronous standby, and COMMIT then reports success.
var errStandbyUnheard = errors.New("a cancel request may have ended the wait for the synchronous standby")

// commitWith sends steps and COMMIT, and finds out what became of them.
func (t *Txn) commitWith(ctx context.Context, steps []wire.Step) error {
	var local inquiry.Local
	citus := t.conn.Server.Loaded()
	if !t.opening.ReadOnly && !citus && cmp.Or(t.id.Isolation, t.opening.Isolation) == pgx.Serializable {
		steps = append(steps, local.Step())
	}
	t.conn.WorkerFailed() // in an earlier transaction
	r := t.conn.SendAndListen(ctx, append(steps, wire.Commit))
	if errors.Is(r.Err, failure.ErrEscaped) {
		return t.Fail(failure.ErrEscaped)
	}
	verdict := outcome.Judge(outcome.Commit{
		Unsent: r.Unsent, Left: r.Left, Err: r.Err, Status: t.conn.Status(),
		Begun:    t.begun.Load() || r.Left <= len(steps), // or else BEGIN is the first of them
		ReadOnly: t.opening.ReadOnly, Local: bool(local), Cancelled: t.conn.Cancelled(), Standby: t.id.AwaitsStandby,
		WorkerFailed: t.conn.WorkerFailed(),
	})
	t.ended = verdict != outcome.Aborted
	doubt := errElsewhere
	if verdict == outcome.Ask {
		finding, err := t.inquire(ctx)
		verdict, doubt, r.Err = outcome.Conclude(finding, err), cmp.Or(err, doubt), cmp.Or(r.Err, errStandbyUnheard)
	}
	switch verdict {
	case outcome.Committed:
		return nil
	case outcome.Aborted:
		err := outcome.Cause(r.Err, ctx.Err(), t.conn.Status())
		return cmp.Or(t.checkPrimary(err), err)
	}
	t.unsettled = true
	what := "the transaction"
	if t.id.XID != "" {
		what = "transaction " + t.id.XID
	}
	return failure.Unknown(fmt.Sprintf("%s has no sure outcome (%v)", what, cmp.Or(r.Err, errWorkerUnheard)), doubt)
}

var errWorkerUnheard = errors.New("a worker has not confirmed its commit")

var errElsewhere = errors.New("it may have committed on another server or sent a notification, of which this server keeps no record")

// inquire hangs up, and asks on another connection what became of the transaction.
func (t *Txn) inquire(ctx context.Context) (outcome.Finding, error) {
	t.watcher.Resolving()
	t.conn.Close(ctx)
	if t.opening.ReadOnly {
		return t.id.ResolveReadOnly(ctx, t.pool, t.mayNotify || t.raw.Load())
	}
	return t.id.Resolve(ctx, t.pool)
}

// End rolls back, unless the transaction is over, and reports whether nobody knows what became of it.
// The error is ErrEscaped if someone else had ended it.
func (t *Txn) End(ctx context.Context) (unknown bool, err error) {
	if !t.ended && t.id.Abort(ctx, t.conn, t.pool, t.unchecked.Load()) || t.Err() == failure.ErrEscaped { //nolint:errorlint // as in Fail
		return true, failure.ErrEscaped
	}
	return t.unsettled, nil
}
