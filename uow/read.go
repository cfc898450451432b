package uow

import (
	"context"
	"errors"
	"slices"
	"sync/atomic"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pguow/pguow/internal/admission"
	"github.com/pguow/pguow/internal/ambient"
	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/inquiry"
	"github.com/pguow/pguow/internal/live"
	"github.com/pguow/pguow/internal/outcome"
	"github.com/pguow/pguow/internal/querier"
	"github.com/pguow/pguow/internal/setting"
	"github.com/pguow/pguow/internal/sqltext"
	"github.com/pguow/pguow/internal/wire"
)

// Reader runs the statements of [Work].Read. It has the methods that sqlc and scany ask for,
// and the server refuses its writes. Outside a transaction it holds a connection only for
// the length of a statement, so two statements may see different snapshots. A statement
// under open rows is [ErrTxBusy]; rows left open are closed when Read returns.
type Reader interface {
	Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error)
	Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error)
	QueryRow(ctx context.Context, sql string, args ...any) pgx.Row
	SendBatch(ctx context.Context, b *pgx.Batch) pgx.BatchResults
	CopyFrom(ctx context.Context, table pgx.Identifier, columns []string, rows pgx.CopyFromSource) (int64, error)
}

// read runs the read phase.
func (u *unit) read(ctx context.Context) error {
	if u.job.read == nil {
		return nil
	}
	ctx = u.watch.EnterStep(ctx, live.Reading)
	if u.mayUseReplica(ctx) {
		r := &reader{unit: u, from: u.db.read}
		if err := r.run(ctx); err == nil || !r.used || ctx.Err() != nil {
			return err
		}
	}
	return (&reader{unit: u, from: u.db.main}).run(ctx)
}

// reader is the [querier.Handle] behind the Reader of an outermost unit.
type reader struct {
	unit *unit
	from admission.Pool
	ctx  ambient.Context
	done atomic.Bool

	turn    querier.Turn // guards the rest
	lease   admission.Lease
	used    bool
	server  inquiry.Server // of the latest statement
	demoted error          // what it has read is not the primary's
	lost    error          // a statement lost its connection, so its rows may have been nonsense
}

func (r *reader) run(ctx context.Context) (err error) {
	defer func() {
		r.turn.Lock()
		defer r.turn.Unlock()
		r.done.Store(true)
		r.turn.CloseCursor()
		r.unit.giveBack(ctx, &r.lease)
		if err != nil {
			r.unit.last.callersOwn, err = outcome.Weigh(err, r.lost, nil)
		}
		if r.demoted != nil && !errors.Is(err, r.demoted) { // whatever Read has made of it
			r.unit.last.callersOwn, err = false, r.demoted
		}
	}()
	r.ctx = ambient.Context{Context: ctx, Router: &r.unit.db.router, Handle: r}
	r.unit.last.callersOwn = false
	return r.unit.job.read(&r.ctx, querier.Querier{Handle: r})
}

func (r *reader) Turn() *querier.Turn { return &r.turn }

func (r *reader) Admit(context.Context) error {
	if r.done.Load() {
		return ErrTxDone
	}
	return nil
}

func (r *reader) Expose() *pgx.Conn {
	r.turn.Lock()
	defer r.turn.Unlock()
	if r.lease.Conn == nil {
		return nil
	}
	return r.lease.Pgx
}

func (r *reader) Ready(ctx context.Context, s querier.Statement) (_ *wire.Conn, _ []wire.Step, err error) {
	if s.Kind == sqltext.Control {
		return nil, nil, failure.ErrControl
	}
	u := r.unit
	u.giveBack(ctx, &r.lease) // a panic may have left a connection here
	r.used, r.server = true, inquiry.Server{Fenced: true}
	if r.lease, err = u.acquire(ctx, r.from, nil); err != nil {
		return nil, nil, err
	}
	u.watch.Took(r.from.Live)
	if err := r.lease.Learn(ctx); err != nil {
		return nil, nil, r.Settle(ctx, err, true)
	}
	r.lease.Tag = u.settings.Tag("")
	steps := u.settings.ShareWithLockTimeout(setting.ReadSteps(u.limits(), u.settings, &r.server), r.lease.Conn)
	if s.Kind == sqltext.Plain {
		// A pooler must not send those to a standby, and a batch is no transaction on Citus's workers.
		if len(u.settings) > 0 || u.watch.Attempts() > 1 || r.lease.Server.Loaded() {
			steps = slices.Insert(steps, 0, wire.Enclose)
		}
		return r.lease.Conn, steps, nil
	}
	if err := r.lease.Send(ctx, append([]wire.Step{{SQL: "BEGIN READ ONLY", Kind: wire.Control}}, steps...)).Err; err != nil {
		return nil, nil, r.Settle(ctx, err, true)
	}
	return r.lease.Conn, nil, nil
}

func (r *reader) Settle(ctx context.Context, err error, _ bool) error {
	r.lease.Finished(ctx)
	if err = outcome.Cause(err, ctx.Err(), r.lease.Status()); errors.Is(err, failure.ErrLost) {
		r.lost = err
	}
	if u := r.unit; !u.options.ReadOnly && r.from.Pgx == u.db.main.Pgx {
		if demoted := r.lease.CheckPrimary(outcome.Session(r.server), err); demoted != nil {
			r.demoted, err = demoted, demoted
		}
	}
	r.unit.giveBack(ctx, &r.lease)
	return err
}
