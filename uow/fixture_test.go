package uow_test

import (
	"bytes"
	"context"
	"log/slog"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
)

const bankSchema = `
CREATE TABLE accounts (id bigint PRIMARY KEY, balance bigint NOT NULL CHECK (balance >= 0), version bigint NOT NULL DEFAULT 0);
INSERT INTO accounts SELECT id, 1000 FROM generate_series(1, 40) id;
CREATE TABLE notes (n serial, text text UNIQUE);
CREATE FUNCTION raise(code text) RETURNS void LANGUAGE plpgsql AS $$ BEGIN RAISE 'raised' USING ERRCODE = code; END $$;`

const (
	noteSQL  = `INSERT INTO notes (text) VALUES ($1)`
	raiseSQL = `SELECT raise($1)`
	addSQL   = `UPDATE accounts SET balance = balance + $2 WHERE id = $1`
)

type account struct{ ID, Balance, Version int64 }

var (
	accounts  = lockorder.NewTable[int64]("accounts", "id")
	noRetries = retry.Policy{MaxAttempts: 1}
	plain     = uow.Options{}
)

type callback = func(context.Context, *uow.Tx) error

// fixture is a DB on a guarded pool, and a second pool to look at the database from outside.
type fixture struct {
	*uow.DB
	t       *testing.T
	dsn     string
	outside *pgxpool.Pool
}

func newFixture(t *testing.T, size int32, cfg uow.Config, configure ...func(*pgxpool.Config)) *fixture {
	t.Helper()
	return fixtureOn(t, pgtest.NewDatabase(t, bankSchema), size, cfg, configure...)
}

func fixtureOn(t *testing.T, dsn string, size int32, cfg uow.Config, configure ...func(*pgxpool.Config)) *fixture {
	t.Helper()
	pool := kit.Pool(t, dsn, func(c *pgxpool.Config) {
		c.MaxConns = size
		for _, change := range configure {
			change(c)
		}
		uow.Guard(c)
	})
	db, err := uow.New(pool, cfg)
	kit.OK(t, err)
	return &fixture{db, t, dsn, pgtest.Pool(t, dsn, 4)}
}

func inMode(mode pgx.QueryExecMode) func(*pgxpool.Config) {
	return func(c *pgxpool.Config) { c.ConnConfig.DefaultQueryExecMode = mode }
}

func (f *fixture) do(fn callback) error { return f.Do(f.t.Context(), plain, fn) }

// wantNotes checks the notes committed since it was last called, in the order written.
func (f *fixture) wantNotes(want ...string) {
	f.t.Helper()
	kit.Equal(f.t, "notes", kit.One[[]string](f.t, f.outside, "WITH gone AS (DELETE FROM notes RETURNING *) SELECT array_agg(text ORDER BY n) FROM gone"), want)
}

// backend identifies the one connection of a pool of one.
func (f *fixture) backend() int { return kit.One[int](f.t, f.Pool(), "SELECT pg_backend_pid()") }

func noting(text string) callback {
	return func(_ context.Context, tx *uow.Tx) error {
		tx.Queue(noteSQL, text)
		return nil
	}
}

func unreachable(t *testing.T) callback {
	return func(context.Context, *uow.Tx) error {
		t.Error("the callback ran")
		return nil
	}
}

func errorOf[T any](_ T, err error) error { return err }

// reading runs read as the read phase of a unit that writes nothing.
func reading(ctx context.Context, r uow.Runner, read func(context.Context, uow.Reader) error) error {
	return errorOf(uow.Run(ctx, r, plain, uow.Work[int, int]{
		Read:  func(ctx context.Context, q uow.Reader) (int, error) { return 0, read(ctx, q) },
		Write: func(context.Context, *uow.Tx, int) (int, error) { return 0, nil },
	}))
}

// logbook keeps a logger's output, and signals each record.
type logbook struct {
	mu      sync.Mutex
	text    bytes.Buffer
	written chan struct{}
}

func newLogbook() (*logbook, *slog.Logger) {
	l := &logbook{written: make(chan struct{}, 100)}
	return l, slog.New(slog.NewTextHandler(l, nil))
}

func (l *logbook) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.written <- struct{}{}
	return l.text.Write(p)
}

// Error lets kit.Says read the log.
func (l *logbook) Error() string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.text.String()
}
