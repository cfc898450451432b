package uowsql_test

import (
	"context"
	"database/sql"
	"errors"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/internal/testenv/wireproxy"
	"github.com/pguow/pguow/uow"
	"github.com/pguow/pguow/uowsql"
)

const (
	schema = `
CREATE TABLE notes (n serial, text text UNIQUE);
CREATE FUNCTION raise(code text) RETURNS void LANGUAGE plpgsql AS $$ BEGIN RAISE 'raised' USING ERRCODE = code; END $$;`
	noteSQL  = `INSERT INTO notes (text) VALUES ($1)`
	raiseSQL = `SELECT raise($1)`
)

var errMine = errors.New("the callback's own")

// fixture has a pool of one, behind a proxy, so nothing can pass by taking a second connection.
type fixture struct {
	t       *testing.T
	db      *uow.DB
	sql     *sql.DB
	proxy   *wireproxy.Proxy
	outside *pgxpool.Pool
}

func newFixture(t *testing.T, cfg uow.Config) *fixture {
	t.Helper()
	t.Parallel()
	return fixtureOn(t, pgtest.NewDatabase(t, schema), cfg, pgx.QueryExecModeCacheStatement)
}

func fixtureOn(t *testing.T, dsn string, cfg uow.Config, mode pgx.QueryExecMode) *fixture {
	t.Helper()
	proxy, err := wireproxy.Start(dsn)
	kit.OK(t, err)
	t.Cleanup(proxy.Close)
	db, err := uow.New(kit.Pool(t, proxy.DSN(), func(c *pgxpool.Config) {
		c.MaxConns, c.ConnConfig.DefaultQueryExecMode = 1, mode
		c.ShouldPing = func(context.Context, pgxpool.ShouldPingParams) bool { return false } // round trips are counted
		uow.Guard(c)
	}), cfg)
	kit.OK(t, err)
	opened := uowsql.OpenDB(db)
	t.Cleanup(func() { _ = opened.Close() })
	return &fixture{t, db, opened, proxy, pgtest.Pool(t, dsn, 1)}
}

func (f *fixture) do(fn func(context.Context, *uow.Tx) error) error {
	return f.db.Do(f.t.Context(), uow.Options{}, fn)
}

// queries is a *sql.DB, *sql.Conn or *sql.Tx.
type queries interface {
	ExecContext(context.Context, string, ...any) (sql.Result, error)
	QueryContext(context.Context, string, ...any) (*sql.Rows, error)
	QueryRowContext(context.Context, string, ...any) *sql.Row
	PrepareContext(context.Context, string) (*sql.Stmt, error)
}

func exec(ctx context.Context, q queries, query string, args ...any) error {
	return errorOf(q.ExecContext(ctx, query, args...))
}

func (f *fixture) exec(ctx context.Context, q queries, query string, args ...any) {
	f.t.Helper()
	kit.OK(f.t, exec(ctx, q, query, args...))
}

func (f *fixture) note(ctx context.Context, q queries, text string) {
	f.t.Helper()
	f.exec(ctx, q, noteSQL, text)
}

func (f *fixture) text(ctx context.Context, q queries, query string) (text string) {
	f.t.Helper()
	kit.OK(f.t, q.QueryRowContext(ctx, query).Scan(&text))
	return text
}

func (f *fixture) begin(ctx context.Context) *sql.Tx {
	f.t.Helper()
	tx, err := f.sql.BeginTx(ctx, nil)
	kit.OK(f.t, err)
	return tx
}

// wantNotes checks the notes committed since it was last called, in the order written.
func (f *fixture) wantNotes(want ...string) {
	f.t.Helper()
	kit.Equal(f.t, "notes", kit.One[[]string](f.t, f.outside, "WITH gone AS (DELETE FROM notes RETURNING *) SELECT array_agg(text ORDER BY n) FROM gone"), want)
}

func errorOf[T any](_ T, err error) error { return err }
