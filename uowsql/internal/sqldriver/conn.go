// Package sqldriver is the database/sql driver behind uowsql.OpenDB. Its connections are only names:
// each call finds the real one by its context, or by the transaction that is open.
package sqldriver

import (
	"context"
	"database/sql/driver"
	"errors"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/ambient"
	"github.com/pguow/pguow/internal/querier"
	"github.com/pguow/pguow/internal/sqltext"
)

// Connector is a [driver.Connector], and its own driver.
type Connector struct{ Router *ambient.Router }

// Connect implements [driver.Connector]. It takes nothing from the pool.
func (c Connector) Connect(context.Context) (driver.Conn, error) {
	return &conn{session: ambient.Session{Router: c.Router, Pinned: true}}, nil
}

// Driver implements [driver.Connector].
func (c Connector) Driver() driver.Driver { return c }

// Open implements [driver.Driver].
func (Connector) Open(string) (driver.Conn, error) {
	return nil, errors.New("uowsql: this driver takes no connection string: use uowsql.OpenDB")
}

// conn is called by one goroutine at a time, which database/sql sees to.
type conn struct {
	session ambient.Session // holds a connection from a statement outside units until conn is idle
	bound   querier.Handle  // of the open transaction, or nil
}

// route returns the handle for a statement.
func (c *conn) route(ctx context.Context) (querier.Handle, error) {
	router := c.session.Router
	if c.bound == nil {
		return router.Route(ctx, &c.session), nil
	}
	if _, inUnit := c.bound.(ambient.Unit); !inUnit {
		return c.bound, router.RefuseForeign(ctx)
	}
	return c.bound, nil
}

// savepoint reports whether query is about a savepoint that the server must not hear of in these words.
func (c *conn) savepoint(h querier.Handle, query string) (sqltext.Savepoint, bool) {
	statement, ok := sqltext.ParseSavepoint(query)
	return statement, ok && h != querier.Handle(&c.session)
}

func runSavepoint(ctx context.Context, h querier.Handle, statement sqltext.Savepoint) error {
	if u, ok := h.(ambient.Unit); ok {
		return ambient.Run(ctx, u, statement)
	}
	return h.Admit(ctx) // a Reader has nothing to undo
}

func (c *conn) ExecContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Result, error) {
	h, err := c.route(ctx)
	if err != nil {
		return nil, err
	}
	if statement, ok := c.savepoint(h, query); ok {
		return driver.RowsAffected(0), forCaller(runSavepoint(ctx, h, statement))
	}
	tag, err := querier.Querier{Handle: h}.Exec(ctx, query, appendValues(nil, args)...)
	return driver.RowsAffected(tag.RowsAffected()), forCaller(err)
}

func (c *conn) QueryContext(ctx context.Context, query string, args []driver.NamedValue) (driver.Rows, error) {
	h, err := c.route(ctx)
	if err != nil {
		return nil, err
	}
	if statement, ok := c.savepoint(h, query); ok {
		return noRows{}, forCaller(runSavepoint(ctx, h, statement))
	}
	open, err := querier.Querier{Handle: h}.Query(ctx, query, appendValues([]any{resultFormats}, args)...)
	if err != nil {
		return nil, forCaller(err)
	}
	r, err := newRows(open)
	if err != nil {
		return nil, err
	}
	if c.session.Wrapping() {
		r.readEarly()
	}
	return r, nil
}

func appendValues(values []any, args []driver.NamedValue) []any {
	for _, arg := range args {
		values = append(values, arg.Value)
	}
	return values
}

// forCaller words an error as pgx would have without a batch, and keeps database/sql from
// repeating the call, whatever a Valuer or Config.Settings has returned.
func forCaller(err error) error {
	if early, ok := err.(pgx.ErrPreprocessingBatch); ok { //nolint:errorlint // a wrapped one is a queued statement's
		err = early.Unwrap()
	}
	if errors.Is(err, driver.ErrBadConn) {
		return errors.New(err.Error())
	}
	return err
}

// CheckNamedValue leaves each argument to pgx.
func (*conn) CheckNamedValue(*driver.NamedValue) error { return nil }

func (c *conn) Ping(ctx context.Context) error {
	h, err := c.route(ctx)
	if err != nil {
		return err
	}
	if h == querier.Handle(&c.session) {
		return c.session.Ping(ctx)
	}
	_, err = querier.Querier{Handle: h}.Exec(ctx, "SELECT 1")
	return forCaller(err)
}

// IsValid is the one call that database/sql makes when a connection turns idle.
func (c *conn) IsValid() bool {
	c.session.Release()
	return true
}

// ResetSession has nothing to do. Without it, database/sql would drop a connection whose transaction's context ends.
func (*conn) ResetSession(context.Context) error { return nil }

func (c *conn) Close() error {
	c.session.Turn().Lock()
	c.session.Turn().CloseCursor()
	c.session.Turn().Unlock()
	c.session.Release()
	return nil
}
