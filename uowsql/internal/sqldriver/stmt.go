package sqldriver

import (
	"context"
	"database/sql/driver"
	"errors"

	"github.com/pguow/pguow/internal/querier"
)

// stmt is only its text, so it belongs to no unit and no connection. pgx's cache keeps it prepared where it runs.
type stmt struct {
	conn   *conn
	query  string
	inputs int
}

// PrepareContext has the server check the statement, and leaves nothing there.
func (c *conn) PrepareContext(ctx context.Context, query string) (driver.Stmt, error) {
	h, err := c.route(ctx)
	if err != nil {
		return nil, err
	}
	if _, ok := c.savepoint(h, query); ok {
		return &stmt{c, query, 0}, nil
	}
	description, err := querier.Prepare(ctx, h, "", query)
	if err != nil {
		return nil, forCaller(err)
	}
	return &stmt{c, query, len(description.ParamOIDs)}, nil
}

func (s *stmt) NumInput() int { return s.inputs }
func (*stmt) Close() error    { return nil }

func (s *stmt) ExecContext(ctx context.Context, args []driver.NamedValue) (driver.Result, error) {
	return s.conn.ExecContext(ctx, s.query, args)
}

func (s *stmt) QueryContext(ctx context.Context, args []driver.NamedValue) (driver.Rows, error) {
	return s.conn.QueryContext(ctx, s.query, args)
}

// The interfaces ask for these, and database/sql never calls them.
var errNoContext = errors.New("uowsql: the driver needs a context: use the method that takes one")

func (*conn) Prepare(string) (driver.Stmt, error)        { return nil, errNoContext }
func (*conn) Begin() (driver.Tx, error)                  { return nil, errNoContext }
func (*stmt) Exec([]driver.Value) (driver.Result, error) { return nil, errNoContext }
func (*stmt) Query([]driver.Value) (driver.Rows, error)  { return nil, errNoContext }
