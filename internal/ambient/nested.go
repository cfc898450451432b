package ambient

import (
	"context"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/querier"
	"github.com/pguow/pguow/internal/wire"
)

// Nested is a BeginTx inside a unit: a savepoint, and the handle for the statements that belong to it.
type Nested struct {
	Unit
	mark mark
}

// Begin sets the savepoint.
func Begin(ctx context.Context, u Unit, options pgx.TxOptions) (*Nested, error) {
	if err := querier.Enter(ctx, u); err != nil {
		return nil, err
	}
	defer u.Turn().Unlock()
	n := &Nested{u, mark{begun: ctx}}
	return n, push(ctx, u, &n.mark, options)
}

// check refuses work that a later BeginTx could undo without n's knowledge.
func (n *Nested) check() error {
	switch {
	case !n.mark.Held():
		return pgx.ErrTxClosed
	case n.Savepoints().innermost() != &n.mark:
		return errOvertaken
	}
	return nil
}

// Ready implements [querier.Handle].
func (n *Nested) Ready(ctx context.Context, s querier.Statement) (*wire.Conn, []wire.Step, error) {
	if err := n.check(); err != nil {
		return nil, nil, err
	}
	return n.Unit.Ready(ctx, s)
}

// Commit keeps the work. After a failed statement it rolls back instead, as COMMIT does.
func (n *Nested) Commit(ctx context.Context) error {
	return n.end(ctx, func() error {
		if later := n.Savepoints().innermost(); later != &n.mark {
			err := later.leftOpen()
			_ = n.mark.Undo(ctx, err)
			return err
		}
		err := n.mark.Keep(ctx)
		if err == nil {
			return nil
		}
		_ = n.mark.Undo(ctx, err)
		return fmt.Errorf("%w: %w", pgx.ErrTxCommitRollback, err)
	})
}

// Rollback undoes the work.
//
// Once the context of BeginTx has ended, database/sql calls this on a goroutine of its own, and nobody waits for
// that. A rollback then could take with it whatever the callback has gone on to write. So the savepoint
// stays open, which fails what encloses it.
func (n *Nested) Rollback(ctx context.Context) error {
	if err := n.mark.begun.Err(); err != nil {
		return err
	}
	return n.end(ctx, func() error { return n.mark.Undo(ctx, errRolledBack) })
}

func (n *Nested) end(ctx context.Context, end func() error) error {
	err := querier.Enter(ctx, n)
	if err == nil {
		defer n.Turn().Unlock()
		switch {
		case !n.mark.Held():
			return pgx.ErrTxClosed
		case n.mark.Own():
			return end()
		}
		err = errOvertaken
	}
	if errors.Is(err, failure.ErrTxBusy) {
		return n.Fail(err) // a deferred Rollback drops its error, and the work must not commit after all
	}
	return err
}
