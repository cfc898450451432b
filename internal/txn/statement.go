package txn

import (
	"context"
	"errors"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/locks"
	"github.com/pguow/pguow/internal/outcome"
	"github.com/pguow/pguow/internal/querier"
	"github.com/pguow/pguow/internal/sqltext"
	"github.com/pguow/pguow/internal/wire"
)

// Ready is [querier.Handle]'s. intent is the row locks that s is about to take, or nil.
func (t *Txn) Ready(ctx context.Context, s querier.Statement, intent locks.Plan) (*wire.Conn, []wire.Step, error) {
	if text := t.conn.Text(s.SQL); text != s.SQL && sqltext.Classify(text) != sqltext.Control {
		s.SQL, s.Kind = text, sqltext.Solo // a name says nothing, however it reads
	}
	if s.Kind == sqltext.Control {
		return nil, nil, t.Fail(failure.ErrControl)
	}
	if err := t.Check(ctx); err != nil {
		return nil, nil, err
	}
	try, err := t.held.Expect(intent)
	if err == nil {
		err = t.find(ctx, try)
	}
	if err != nil {
		return nil, nil, err
	}
	t.mu.Lock()
	t.noteLocked(s.SQL, s.Kind == sqltext.Solo)
	t.mu.Unlock()
	if t.latest = s.SQL; s.Batch {
		t.latest = "" // an error does not say which of its statements waited
	}
	steps := wire.AppendPlan(t.dequeue(anyStep), try)
	if t.conn.Audit != nil {
		steps = append(steps, t.conn.Audit.Calls(intent)...)
	}
	if s.Kind == sqltext.Solo {
		return t.conn, nil, t.sendAhead(ctx, steps, s.SQL)
	}
	steps, err = t.ahead(ctx, steps, s.SQL, false)
	return t.conn, steps, err
}

// Lock sends the queue and takes the locks of plan, waiting only where that is in order.
func (t *Txn) Lock(ctx context.Context, plan locks.Plan) error {
	if err := t.held.Schedule(plan); err != nil {
		return err
	}
	if err := t.find(ctx, plan); err != nil {
		return err
	}
	if plan.HasRows() {
		t.mu.Lock()
		t.writes++
		t.mu.Unlock()
	}
	if err := t.Flush(ctx, wire.AppendPlan(nil, plan)...); err != nil {
		return err
	}
	defer t.held.Record(plan)
	err := plan.Finish(func(steps ...locks.Step) error { return t.Flush(ctx, wire.AppendLocks(nil, steps...)...) })
	if errors.Is(err, failure.ErrBusy) {
		return t.Fail(err)
	}
	return err
}

// find fits plan to the server, and sends the queue if it has to look for rows first.
func (t *Txn) find(ctx context.Context, plan locks.Plan) error {
	finds, err := t.fit(ctx, plan)
	if err != nil || len(finds) == 0 {
		return err
	}
	return t.Flush(ctx, wire.AppendLocks(nil, finds...)...)
}

// Expose returns the connection itself: inside the transaction and its savepoints, or else closed.
func (t *Txn) Expose(ctx context.Context) *pgx.Conn {
	t.unchecked.Store(true)
	t.raw.Store(true)
	if !t.Turn.TryLock() {
		t.mu.Lock()
		pending := slices.ContainsFunc(t.queue, ours)
		t.mu.Unlock()
		if !t.begun.Load() {
			_ = t.Fail(failure.ErrEscaped) // a statement could come before BEGIN
		} else if pending {
			_ = t.Fail(failure.ErrTxBusy)
		}
		return t.conn.Pgx
	}
	defer t.Turn.Unlock()
	if t.Turn.Reading() {
		return t.conn.Pgx // the query has taken all with it
	}
	if steps := t.dequeue(ours); len(steps) > 0 || !t.opening.Done() {
		ctx, cancel := wire.Detach(ctx)
		defer cancel()
		_ = t.sendAhead(ctx, steps, "") // an error has failed the transaction
	}
	if !t.begun.Load() && t.conn.Status() == outcome.Idle {
		t.conn.Close(ctx)
	}
	return t.conn.Pgx
}
