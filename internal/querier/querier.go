// Package querier gives pgx's five query methods to a handle on a borrowed connection. They admit
// one caller at a time, travel with the handle's own steps, tell it how each statement ended, and
// never touch the connection after the handle has ended.
package querier

import (
	"cmp"
	"context"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pguow/pguow/internal/locks"
	"github.com/pguow/pguow/internal/sqltext"
	"github.com/pguow/pguow/internal/wire"
)

// Handle is a transaction, or a reader outside of one.
type Handle interface {
	Turn() *Turn
	// Admit refuses a handle that has ended, or is not the caller's to use.
	Admit(ctx context.Context) error
	// Expose hands the connection to the caller, unless the handle has ended.
	Expose() *pgx.Conn
	// Ready returns the connection for s, and the steps that go ahead of it. The turn is held.
	Ready(ctx context.Context, s Statement) (*wire.Conn, []wire.Step, error)
	// Settle follows each successful Ready, once the statement's results are closed, and returns
	// its error. skipped says that the steps ahead did not all run. The turn is held.
	Settle(ctx context.Context, err error, skipped bool) error
}

// Connected is a Handle that can show the connection of its next Ready. The turn is held until that.
type Connected interface {
	Connect(ctx context.Context) (*wire.Conn, error)
}

// Statement is what a handle needs to know about a caller's SQL.
type Statement struct {
	SQL    string // of a batch, its statements in one string; empty for a copy
	Batch  bool
	Kind   sqltext.Kind
	Intent *locks.Intent
}

// Describe reads a statement and the options among its arguments.
func Describe(sql string, args []any) Statement {
	s := Statement{SQL: sql, Kind: sqltext.Classify(sql)}
	for _, arg := range args {
		switch option := arg.(type) {
		case *locks.Intent:
			s.Intent = option
		case pgx.QueryRewriter:
		case pgx.QueryExecMode, pgx.QueryResultFormats, pgx.QueryResultFormatsByOID:
			s.Kind = max(s.Kind, sqltext.Solo) // a batch does not take these options
		default:
			return s
		}
	}
	return s
}

// Querier has the methods.
type Querier struct{ Handle Handle }

// single is one statement of the caller's on its way.
type single struct {
	conn    *wire.Conn
	ctx     context.Context
	sql     string
	results pgx.BatchResults // whose next answer is the statement's; nil if the caller is to send it
}

// start sends what goes ahead of a statement, and the statement too if they can travel together.
func (q Querier) start(ctx context.Context, sql string, args []any) (single, error) {
	described := Describe(sql, args)
	conn, steps, err := q.Handle.Ready(ctx, described)
	if err != nil {
		return single{}, err
	}
	s := single{conn: conn, ctx: ctx, sql: conn.Tagged(sql)}
	if len(steps) == 0 {
		return s, nil
	}
	steps, r := conn.SendAhead(ctx, append(steps, wire.Step{SQL: sql, Args: args, Kind: wire.Direct}))
	switch {
	case r.Err != nil:
		return s, q.Handle.Settle(ctx, r.Err, r.Left > 1)
	case len(steps) == 1 && len(steps[0].Args) > 0: // one without any would never be prepared on its own
		return s, nil
	}
	s.ctx = conn.TraceStart(ctx, sql, args)
	if s.results, r = conn.Start(ctx, steps); r.Err != nil {
		conn.TraceEnd(s.ctx, pgconn.CommandTag{}, r.Err)
		return s, q.Handle.Settle(ctx, r.Err, true)
	}
	return s, nil
}

// finish ends a statement whose answer has been read.
func (s single) finish(h Handle, tag pgconn.CommandTag, err error) error {
	if s.results != nil {
		err = cmp.Or(err, s.results.Close())
		s.conn.TraceEnd(s.ctx, tag, err)
	}
	return h.Settle(s.ctx, err, false)
}

// Exec is pgx's.
func (q Querier) Exec(ctx context.Context, sql string, args ...any) (tag pgconn.CommandTag, err error) {
	if err := Enter(ctx, q.Handle); err != nil {
		return tag, err
	}
	defer q.Handle.Turn().Unlock()
	s, err := q.start(ctx, sql, args)
	switch {
	case err != nil:
		return tag, err
	case s.results == nil:
		tag, err = s.conn.Pgx.Exec(ctx, s.sql, args...)
	default:
		tag, err = s.results.Exec()
	}
	return tag, s.finish(q.Handle, tag, err)
}

// Query is pgx's.
func (q Querier) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	if err := Enter(ctx, q.Handle); err != nil {
		return failedRows(err), err
	}
	defer q.Handle.Turn().Unlock()
	if h, ok := q.Handle.(Connected); ok {
		conn, err := h.Connect(ctx)
		if err != nil {
			return failedRows(err), err
		}
		args = conn.TrimFormats(sql, args)
	}
	s, err := q.start(ctx, sql, args)
	if err != nil {
		return failedRows(err), err
	}
	r := &rows{handle: q.Handle, statement: s}
	if s.results == nil {
		r.Rows, err = s.conn.Pgx.Query(ctx, s.sql, args...)
	} else {
		r.Rows, err = s.results.Query()
	}
	if err != nil {
		r.finish()
		return failedRows(r.err), r.err
	}
	q.Handle.Turn().cursor = r
	return r, nil
}

// QueryRow is pgx's.
func (q Querier) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	return firstRow(q.Query(ctx, sql, args...))
}

// SendBatch is pgx's.
func (q Querier) SendBatch(ctx context.Context, b *pgx.Batch) pgx.BatchResults {
	if err := Enter(ctx, q.Handle); err != nil {
		return pgx.FailedBatchResults(b, err)
	}
	defer q.Handle.Turn().Unlock()
	conn, steps, err := q.Handle.Ready(ctx, describeBatch(b))
	if err != nil {
		return pgx.FailedBatchResults(b, err)
	}
	for _, query := range b.QueuedQueries {
		steps = append(steps, wire.Step{SQL: query.SQL, Args: query.Arguments, Kind: wire.Direct})
	}
	open := &batchResults{ctx: ctx, handle: q.Handle, unread: b.QueuedQueries}
	steps, r := conn.SendAhead(ctx, steps)
	if r.Err == nil {
		open.BatchResults, r = conn.Start(ctx, steps)
	}
	if r.Err != nil {
		return pgx.FailedBatchResults(b, q.Handle.Settle(ctx, r.Err, r.Left > b.Len()))
	}
	q.Handle.Turn().cursor = open
	return open
}

func describeBatch(b *pgx.Batch) Statement {
	s := Statement{Batch: true}
	var text strings.Builder
	for _, query := range b.QueuedQueries {
		s.Kind = max(s.Kind, sqltext.Classify(query.SQL))
		text.WriteString(query.SQL)
		text.WriteString("\n;")
	}
	if s.SQL = text.String(); b.Len() == 0 {
		s.Kind = sqltext.Solo // it has no round trip to share
	}
	return s
}

// CopyFrom is pgx's.
func (q Querier) CopyFrom(ctx context.Context, table pgx.Identifier, columns []string, source pgx.CopyFromSource) (int64, error) {
	if err := Enter(ctx, q.Handle); err != nil {
		return 0, err
	}
	defer q.Handle.Turn().Unlock()
	conn, _, err := q.Handle.Ready(ctx, Statement{Kind: sqltext.Solo})
	if err != nil {
		return 0, err
	}
	n, err := conn.CopyFrom(ctx, table, columns, source)
	return n, q.Handle.Settle(ctx, err, false)
}

// Prepare is pgx's.
func Prepare(ctx context.Context, h Handle, name, sql string) (*pgconn.StatementDescription, error) {
	if err := Enter(ctx, h); err != nil {
		return nil, err
	}
	defer h.Turn().Unlock()
	conn, _, err := h.Ready(ctx, Statement{Kind: max(sqltext.Solo, sqltext.Classify(sql))})
	if err != nil {
		return nil, err
	}
	description, err := conn.Pgx.Prepare(ctx, name, sql)
	return description, h.Settle(ctx, err, false)
}
