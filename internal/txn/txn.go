// Package txn is one transaction on one connection: what waits to be sent, what has failed it, its
// locks and savepoints, and its end. It knows nothing of callbacks, hooks or attempts.
package txn

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/inquiry"
	"github.com/pguow/pguow/internal/locks"
	"github.com/pguow/pguow/internal/outcome"
	"github.com/pguow/pguow/internal/querier"
	"github.com/pguow/pguow/internal/setting"
	"github.com/pguow/pguow/internal/wire"
)

// Txn is a transaction, which begins with the first thing that it sends. Queue, Fail, Err and Expose
// are for any goroutine. The other methods are for the one that holds Turn, or that alone has the Txn.
type Txn struct {
	Turn querier.Turn // guards the fields of this block; taken before mu

	conn      *wire.Conn
	pool      *pgxpool.Pool // leads to the server that can tell what became of the transaction
	watcher   Watcher
	opening   setting.Opening
	settings  setting.List // all of the opening's
	id        inquiry.Identity
	held      locks.Held
	scope     locks.Scope // of the latest lock
	latest    string      // the caller's last statement
	kept      int         // savepoints that wrote and were not rolled back
	ended     bool        // nothing is left to roll back
	unsettled bool        // nobody knows how

	begun     atomic.Bool // the server has confirmed BEGIN
	unchecked atomic.Bool // SQL may have run that was not checked for transaction control
	raw       atomic.Bool // the caller has the connection itself, so nothing of ours may wait in the queue

	mu         sync.Mutex // guards the fields of this block
	queue      []wire.Step
	queued     int          // those of them that are the caller's
	savepoints []*Savepoint // changed only under Turn too
	first      error        // what failed the transaction
	writes     int          // statements that may have written
	mayNotify  bool
	moves      int // statements that may have changed the path or the role
}

// Watcher is told what only the transaction sees.
type Watcher interface {
	Identified(inquiry.Identity)
	// Resolving says that the answer to COMMIT did not tell, and that the server is being asked.
	Resolving()
}

// Init readies t for a transaction on conn, which is from pool. It sends nothing.
func (t *Txn) Init(conn *wire.Conn, pool *pgxpool.Pool, opening setting.Opening, w Watcher) {
	t.conn, t.pool, t.opening, t.settings, t.watcher = conn, pool, opening, opening.Settings, w
	t.opening.Check = conn.SplitCheck()
	t.beginAudit()
}

// identify reads the answer to the opening.
type identify Txn

func (t *identify) Read(results pgx.BatchResults) error {
	err := t.id.Read(results)
	if err == nil {
		t.begun.Store(true)
		t.watcher.Identified(t.id)
	}
	return err
}

func (t *identify) Explain(err error) error { return t.id.Explain(err) }

// Isolation returns the level, or "" while only the server knows it.
func (t *Txn) Isolation() pgx.TxIsoLevel {
	if t.opening.Begun() {
		return t.id.Isolation
	}
	return t.opening.Isolation
}

// Used reports whether anything has been sent, or has failed.
func (t *Txn) Used() bool { return t.opening.Begun() || t.Err() != nil }

// Fail dooms the transaction, or its innermost savepoint, and returns err.
func (t *Txn) Fail(err error) error {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.first == nil || err == failure.ErrEscaped { //nolint:errorlint // a wrapped one is another transaction's
		t.first = err
	}
	return err
}

// Err returns what has failed the transaction, if anything.
func (t *Txn) Err() error {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.first
}

// NoticeEscape fails a transaction that someone else has ended: whatever ran since has committed by itself.
func (t *Txn) NoticeEscape() {
	if t.unchecked.Load() && t.begun.Load() && t.conn.Status() == outcome.Idle {
		_ = t.Fail(failure.ErrEscaped)
	}
}

// Latest returns the caller's last statement that was not queued.
func (t *Txn) Latest() string { return t.latest }

var errUnsent = errors.New("uow: queued statements were lost to a panic that the callback recovered from")

// Check says why nothing more may be sent, if so.
func (t *Txn) Check(ctx context.Context) error {
	switch first := t.Err(); {
	case first != nil:
		return outcome.Echo(first)
	case t.conn.Dropped():
		return t.Fail(errUnsent)
	case t.begun.Load() && t.conn.Status() == outcome.Idle:
		return t.Fail(failure.ErrEscaped)
	}
	return ctx.Err()
}

// Settle notes what a finished statement did to the transaction, and returns its error.
// skipped says that steps which were due before it did not all run.
func (t *Txn) Settle(ctx context.Context, err error, skipped bool) error {
	t.conn.Finished(ctx)
	status := t.conn.Status()
	fails, err := outcome.Settle(outcome.Statement{Err: err, Context: ctx.Err(), Status: status, Begun: t.begun.Load(), Skipped: skipped})
	if status == outcome.Open {
		t.begun.Store(true)
	}
	if demoted := t.checkPrimary(err); demoted != nil {
		return t.Fail(demoted)
	}
	if fails {
		return t.Fail(err)
	}
	return err
}

// send runs steps. Any error fails the transaction.
func (t *Txn) send(ctx context.Context, steps []wire.Step) error {
	if len(steps) == 0 {
		return nil
	}
	return t.Settle(ctx, t.conn.Send(ctx, steps).Err, true)
}
