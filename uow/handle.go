package uow

import (
	"context"
	"errors"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/live"
	"github.com/pguow/pguow/internal/locks"
	"github.com/pguow/pguow/internal/querier"
	"github.com/pguow/pguow/internal/wire"
)

// handle is a Tx as a [querier.Handle], whose methods a Tx must not export.
type handle Tx

func (h *handle) Turn() *querier.Turn { return &h.attempt.txn.Turn }

func (h *handle) Admit(ctx context.Context) error {
	h.attempt.mu.Lock()
	defer h.attempt.mu.Unlock()
	return (*Tx)(h).admitLocked(ctx)
}

func (h *handle) Expose() *pgx.Conn {
	if errors.Is(h.Admit(h.ctx), ErrTxDone) {
		return nil
	}
	return h.attempt.txn.Expose(h.ctx)
}

func (h *handle) Ready(ctx context.Context, s querier.Statement) (_ *wire.Conn, _ []wire.Step, err error) {
	a := h.attempt
	var plan locks.Plan
	if intent := s.Intent; intent != nil {
		if err := a.txn.Learn(ctx); err != nil {
			return nil, nil, err
		}
		intent.InTransaction, intent.Server = true, a.lease.Server
		if intent.Locks() && intent.Spread() {
			return nil, nil, a.lockInstead(ctx, intent)
		} else if intent.Locks() {
			if plan, err = a.plan(ctx, []locks.Request{intent.Request}, false); err != nil {
				return nil, nil, err
			}
		}
	}
	return a.txn.Ready(ctx, s, plan)
}

func (h *handle) Settle(ctx context.Context, err error, skipped bool) error {
	return h.attempt.txn.Settle(ctx, err, skipped)
}

// admitLocked lets an outer handle be used during a Tx.Do only by that Do's own code.
// Anyone else's statement would be undone with a savepoint that they know nothing of.
func (tx *Tx) admitLocked(ctx context.Context) error {
	inner := tx.attempt.current
	switch {
	case tx.done:
		return ErrTxDone
	case inner != tx && ctx.Value(tx.attempt) != any(inner) && live.OnStack(func(m *live.Mark) bool { return m == &inner.mark }) == nil:
		return ErrTxBusy
	}
	return nil
}

// enter takes the turn for h, in a transaction that can still go on.
func (a *attempt) enter(ctx context.Context, h querier.Handle) error {
	if err := querier.Enter(ctx, h); err != nil {
		return err
	}
	err := a.txn.Check(ctx)
	if err != nil {
		a.txn.Turn.Unlock()
	}
	return err
}

// end finishes tx, and any inner handle that another goroutine has left running. The turn is held.
func (tx *Tx) end() {
	a := tx.attempt
	a.mu.Lock()
	defer a.mu.Unlock()
	for ; !tx.done; a.current = a.current.parent {
		if a.current.done = true; a.current != tx {
			_ = a.txn.Fail(errLeftRunning)
		}
	}
	if a.current != nil {
		a.txn.Retag(a.current.tag)
	}
}
