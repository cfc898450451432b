package uow

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/ambient"
	"github.com/pguow/pguow/internal/wire"
)

var _ ambient.Unit = (*handle)(nil)

func (h *handle) Connect(context.Context) (*wire.Conn, error) { return h.attempt.lease.Conn, nil }

func (h *handle) Check(ctx context.Context) error { return h.attempt.txn.Check(ctx) }
func (h *handle) Fail(err error) error            { return h.attempt.txn.Fail(err) }
func (h *handle) Savepoints() *ambient.Savepoints { return &h.attempt.loose }

func (h *handle) Push(ctx context.Context, o pgx.TxOptions, bounded bool) (ambient.Savepoint, error) {
	a := h.attempt
	if err := a.txn.Check(ctx); err != nil {
		return nil, err
	}
	if err := a.checkIsolation(ctx, Options{Isolation: o.IsoLevel}); err != nil {
		return nil, fmt.Errorf("uow: BeginTx: %w", err)
	}
	var steps []wire.Step
	if o.AccessMode == pgx.ReadOnly {
		steps = append(steps, makeReadOnly)
	}
	sp, err := a.push(ctx, a.current, bounded, steps...)
	return (*loose)(sp), err
}

// loose is a savepoint that no callback brackets, as an [ambient.Savepoint].
type loose savepoint

func (l *loose) Held() bool { return l.owner.attempt.txn.Holds(l.Savepoint) }
func (l *loose) Own() bool  { return l.owner == l.owner.attempt.current }

func (l *loose) Keep(ctx context.Context) error {
	a := l.owner.attempt
	return a.keep(ctx, (*savepoint)(l), a.unit.job.site)
}

func (l *loose) Undo(ctx context.Context, cause error) error {
	a := l.owner.attempt
	a.undo(ctx, (*savepoint)(l), cause)
	return a.txn.Err()
}

// tidy deals with what the innermost function has left open. The turn is held.
func (a *attempt) tidy() {
	a.txn.Turn.CloseCursor()
	if err := a.loose.LeftOpen(); err != nil {
		_ = a.txn.Fail(err)
	}
}
