package uow

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pguow/pguow/internal/ambient"
	"github.com/pguow/pguow/internal/callsite"
	"github.com/pguow/pguow/internal/live"
	"github.com/pguow/pguow/internal/querier"
	"github.com/pguow/pguow/internal/setting"
	"github.com/pguow/pguow/internal/txn"
)

// Tx is a callback's transaction. It has the methods that sqlc and scany ask for, but no
// Commit or Rollback: the callback's result decides.
//
// A statement that the server rejects fails the unit, even if the callback drops the error;
// to go on after one, wrap it in [Tx.Do]. So does SQL that controls transactions, such as COMMIT.
//
// A Tx lives until its callback returns, and is [ErrTxDone] afterwards; the methods that
// return no error then log one. It runs one statement at a time: a second one, under open
// rows or from another goroutine, is [ErrTxBusy].
type Tx struct {
	attempt *attempt
	ctx     context.Context // the callback's, for what is sent without one
	ambient ambient.Context // what ctx points to
	parent  *Tx             // nil for the outermost
	mark    live.Mark
	done    bool

	// What is in force while it is the innermost.
	readOnly   bool
	configured *setting.List // what Config.Settings gave; a pointer, so that a Tx stays comparable
	slots      int           // in which the server keeps the settings that inner units have replaced
	scope      string        // the settings that it and the inner units around it have changed
	tag        string        // of the connection
}

// setContext gives the callback ctx, with tx in it.
func (tx *Tx) setContext(ctx context.Context) {
	tx.ambient = ambient.Context{Context: ctx, Router: &tx.attempt.unit.db.router, Handle: (*handle)(tx)}
	tx.ctx = &tx.ambient
}

func (tx *Tx) querier() querier.Querier { return querier.Querier{Handle: (*handle)(tx)} }

// Exec sends the queue and sql, in one round trip. It is pgx's Exec otherwise.
func (tx *Tx) Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error) {
	return tx.querier().Exec(ctx, sql, args...)
}

// Query sends the queue and sql, in one round trip. It is pgx's Query otherwise.
func (tx *Tx) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	return tx.querier().Query(ctx, sql, args...)
}

// QueryRow sends the queue and sql, in one round trip. It is pgx's QueryRow otherwise.
func (tx *Tx) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	return tx.querier().QueryRow(ctx, sql, args...)
}

// SendBatch sends the queue and b, in one round trip. It is pgx's SendBatch otherwise.
func (tx *Tx) SendBatch(ctx context.Context, b *pgx.Batch) pgx.BatchResults {
	return tx.querier().SendBatch(ctx, b)
}

// CopyFrom sends the queue, and then is pgx's CopyFrom.
func (tx *Tx) CopyFrom(ctx context.Context, table pgx.Identifier, columns []string, rows pgx.CopyFromSource) (int64, error) {
	return tx.querier().CopyFrom(ctx, table, columns, rows)
}

// Queue adds a write whose answer is not needed. Queued statements keep program order: they
// go out before the next statement and in its round trip, or else with COMMIT. The arguments
// must not be changed afterwards. A write whose row count matters uses Exec.
//
// Any failure fails the unit, with an error that names the statement and this line. A queue
// of 1,000 flushes itself. A statement other than a query or a change of rows, such as CREATE
// or SET, takes a round trip of its own, since later statements may depend on it.
func (tx *Tx) Queue(sql string, args ...any) {
	step, invalid := txn.Write(sql, args, callsite.Caller())
	full := false
	tx.register("Queue", step.Site, invalid, func(a *attempt) { full = a.txn.Queue(step) })
	// Under open rows the queue grows on.
	if t := &tx.attempt.txn; full && querier.Enter(context.Background(), (*handle)(tx)) == nil {
		defer t.Turn.Unlock()
		if err := t.Check(tx.ctx); err != nil {
			_ = t.Fail(err)
			return
		}
		_ = t.Flush(tx.ctx) // an error has failed the unit
	}
}

// Attempt counts the attempts of the outermost unit, from 1.
func (tx *Tx) Attempt() int { return tx.attempt.number }

// register runs add for a method that cannot return an error. Any error fails the unit instead.
func (tx *Tx) register(method string, site callsite.Site, invalid error, add func(*attempt)) {
	a := tx.attempt
	a.mu.Lock()
	err := tx.admitLocked(context.Background())
	if err == nil {
		err = invalid
	}
	late := a.root.done
	if err == nil {
		add(a)
	} else if !late {
		_ = a.txn.Fail(fmt.Errorf("%s at %v: %w", method, site, err))
	}
	a.mu.Unlock()
	if late {
		a.unit.db.watch.Log().ErrorContext(tx.ctx, "uow: "+method+" after the unit's callback has no effect",
			"unit", a.unit.watch.Name, "site", site.String(), "error", ErrTxDone)
	}
}
