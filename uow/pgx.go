package uow

import (
	"context"
	"errors"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pguow/pguow/internal/ambient"
	"github.com/pguow/pguow/internal/callsite"
	"github.com/pguow/pguow/internal/locks"
	"github.com/pguow/pguow/internal/querier"
	"github.com/pguow/pguow/internal/sqltext"
	"github.com/pguow/pguow/internal/wire"
)

// Pgx returns the transaction as a pgx.Tx, for libraries such as River. It shares the queue
// and the first error. Its Commit and Rollback are refused; its Begin makes a savepoint,
// whose Commit and Rollback work. Its Conn and LargeObjects bypass the queue.
func (tx *Tx) Pgx() pgx.Tx { return newPgxTx(pgxHandle{handle: (*handle)(tx)}) }

// pgxTx has a closed pgx.Tx under its own methods, so that one that pgx adds later compiles and fails cleanly.
type pgxTx struct {
	querier.Querier
	closedTx
	h pgxHandle
}

type closedTx struct{ pgx.Tx }

func newPgxTx(h pgxHandle) *pgxTx {
	var batch pgx.Batch
	batch.BeginTx(pgx.TxOptions{})
	p := &pgxTx{closedTx: closedTx{pgx.FailedBatchResults(&batch, ErrTxDone).Tx()}, h: h}
	p.Handle = &p.h
	return p
}

// pgxHandle is a handle that also ends with a savepoint.
type pgxHandle struct {
	*handle
	savepoint *savepoint // nil unless it came from Begin
	site      callsite.Site
}

func (h *pgxHandle) Admit(ctx context.Context) error {
	err := h.handle.Admit(ctx)
	if err == nil && h.savepoint != nil && !h.attempt.txn.Holds(h.savepoint.Savepoint) {
		return pgx.ErrTxClosed
	}
	return err
}

var (
	errNotYours    = errors.New("uow: a unit's transaction ends with its callback: return nil to commit, or an error to roll back")
	errPgxRollback = errors.New("uow: a savepoint made by Pgx().Begin was rolled back")
)

// LockInOrder implements [locks.Unit].
func (p *pgxTx) LockInOrder(ctx context.Context, requests []locks.Request) error {
	return (*Tx)(p.h.handle).lock(ctx, requests)
}

func (p *pgxTx) Prepare(ctx context.Context, name, sql string) (*pgconn.StatementDescription, error) {
	return querier.Prepare(ctx, &p.h, name, sql)
}

func (p *pgxTx) Begin(ctx context.Context) (pgx.Tx, error) {
	a := p.h.attempt
	if err := a.enter(ctx, &p.h); err != nil {
		return nil, err
	}
	defer a.txn.Turn.Unlock()
	sp, err := a.push(ctx, a.current, true)
	if err != nil {
		return nil, err
	}
	return newPgxTx(pgxHandle{p.h.handle, sp, callsite.Caller()}), nil
}

func (p *pgxTx) Commit(ctx context.Context) error {
	return p.endSavepoint(ctx, func(a *attempt) error {
		return ambient.Keeping(p.h.handle, func() error { return a.keep(ctx, p.h.savepoint, p.h.site) })
	})
}

func (p *pgxTx) Rollback(ctx context.Context) error {
	return p.endSavepoint(ctx, func(a *attempt) error {
		a.undo(ctx, p.h.savepoint, errPgxRollback)
		return a.txn.Err()
	})
}

func (p *pgxTx) endSavepoint(ctx context.Context, end func(*attempt) error) error {
	if p.h.savepoint == nil {
		return errNotYours
	}
	a := p.h.attempt
	err := querier.Enter(ctx, &p.h)
	if err == nil {
		defer a.txn.Turn.Unlock()
		if p.h.savepoint.owner == a.current {
			return end(a)
		}
		err = ErrTxBusy // it would end the savepoint of a running Tx.Do too
	}
	if errors.Is(err, ErrTxBusy) {
		// A deferred Rollback drops its error, and the work must not commit after all.
		return a.txn.Fail(err)
	}
	return err
}

// Conn returns nil once the callback has returned: the connection is someone else's by then.
func (p *pgxTx) Conn() *pgx.Conn { return p.h.Expose() }

// LargeObjects needs a pgx.Tx of pgx's own making, which it gets by beginning one with an empty query.
func (p *pgxTx) LargeObjects() pgx.LargeObjects {
	a, ctx := p.h.attempt, p.h.ctx
	if p.h.Expose(); querier.Enter(ctx, &p.h) != nil {
		return p.Tx.LargeObjects()
	}
	defer a.txn.Turn.Unlock()
	conn, _, err := p.h.Ready(ctx, querier.Statement{Kind: sqltext.Solo})
	if err == nil && a.largeObjects == nil {
		a.largeObjects, err = conn.Pgx.BeginTx(ctx, pgx.TxOptions{BeginQuery: ";", CommitQuery: ";"})
		err = a.txn.Settle(ctx, err, true)
	}
	if err != nil {
		return p.Tx.LargeObjects()
	}
	return a.largeObjects.LargeObjects()
}

// closeLargeObjects keeps a large object that outlives its unit off the connection.
func (a *attempt) closeLargeObjects(ctx context.Context) {
	if a.largeObjects != nil {
		ctx, cancel := wire.Detach(ctx)
		defer cancel()
		_ = a.largeObjects.Commit(ctx)
	}
}
