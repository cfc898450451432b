// Package pgtest gives tests real PostgreSQL databases, servers and poolers,
// each removed when its test ends.
package pgtest

import (
	"context"
	"fmt"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/connstring"
	"github.com/pguow/pguow/internal/testenv/pgserver"
)

const (
	urlVar = "TEST_DATABASE_URL"

	// patience bounds a wait that should take moments, on a loaded machine.
	patience = time.Minute
)

// sharedServer lasts as long as the test process.
var sharedServer = sync.OnceValues(func() (*pgserver.Server, error) {
	return pgserver.Start(context.Background(), pgserver.Options{})
})

// ServerDSN returns TEST_DATABASE_URL, else the DSN of a server that the
// process's tests share. It is only for making scratch databases.
func ServerDSN(t testing.TB) string {
	t.Helper()
	dsn, err := SharedDSN()
	if err != nil {
		t.Fatalf("%v", err)
	}
	return dsn
}

// SharedDSN is ServerDSN for an Example, which has no testing.T.
func SharedDSN() (string, error) {
	if dsn := os.Getenv(urlVar); dsn != "" {
		return dsn, nil
	}
	s, err := sharedServer()
	if err != nil {
		return "", fmt.Errorf("%w\nTo use a server of your own, set %s to its URL", err, urlVar)
	}
	return s.DSN(), nil
}

// NewDatabase returns a fresh database on ServerDSN's server, in which the SQL in schema has run.
func NewDatabase(t testing.TB, schema string) (dsn string) {
	t.Helper()
	dsn, drop, err := pgserver.Build(t.Context(), ServerDSN(t), nil)
	adopt(t, drop, err)
	if schema != "" {
		conn := connect(t, dsn)
		defer conn.Close(t.Context())
		if err := pgserver.RunScript(t.Context(), conn.PgConn(), schema); err != nil {
			t.Fatalf("running the schema: %v", err)
		}
	}
	return dsn
}

// Copy returns a fresh database from a template.
func Copy(t testing.TB, template *pgserver.Template) (dsn string) {
	t.Helper()
	dsn, drop, err := template.Copy(t.Context())
	adopt(t, drop, err)
	return dsn
}

// adopt stops the test if a database could not be made, and else drops it when the test ends.
func adopt(t testing.TB, drop func() error, err error) {
	t.Helper()
	if err != nil && os.Getenv(urlVar) != "" {
		t.Fatalf("%s: %v", urlVar, err)
	}
	if err != nil {
		t.Fatalf("%v", err)
	}
	t.Cleanup(func() {
		if err := drop(); err != nil {
			t.Error(err)
		}
	})
}

// Server starts a private server, which the test may crash. It ignores TEST_DATABASE_URL.
func Server(t testing.TB, o pgserver.Options) *pgserver.Server {
	t.Helper()
	s, err := pgserver.Start(t.Context(), o)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Stop)
	return s
}

// Pool returns a pool of at most size connections. It fails the test if one is
// still held at the end.
func Pool(t testing.TB, dsn string, size int) *pgxpool.Pool {
	t.Helper()
	parsed, err := connstring.Parse(dsn)
	if err != nil {
		t.Fatal(err)
	}
	parsed.Config.MaxConns = int32(size)
	pool, err := pgxpool.NewWithConfig(context.Background(), parsed.Config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		closed := make(chan struct{})
		go func() {
			pool.Close()
			close(closed)
		}()
		select {
		case <-closed:
		case <-time.After(patience):
			t.Errorf("%d connections were never returned to the pool", pool.Stat().AcquiredConns())
		}
	})
	return pool
}

// WaitBlocked returns once at least n backends of the database wait for a lock.
func WaitBlocked(t testing.TB, dsn string, n int) {
	t.Helper()
	conn := connect(t, dsn)
	defer conn.Close(t.Context())
	// A backend still shows its wait event just after the lock was granted.
	const count = `SELECT count(*) FROM pg_stat_activity
		WHERE datname = current_database() AND wait_event_type = 'Lock' AND pg_blocking_pids(pid) <> '{}'`
	for deadline := time.Now().Add(patience); ; time.Sleep(2 * time.Millisecond) {
		var blocked int
		if err := conn.QueryRow(t.Context(), count, pgx.QueryExecModeSimpleProtocol).Scan(&blocked); err != nil {
			t.Fatalf("counting blocked backends: %v", err)
		}
		if blocked >= n {
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("after %s, %d backends wait for a lock, not %d", patience, blocked, n)
		}
	}
}

func parse(t testing.TB, dsn string) *pgx.ConnConfig {
	t.Helper()
	cfg, err := pgserver.ParseDSN(dsn)
	if err != nil {
		t.Fatal(err)
	}
	return cfg
}

func connect(t testing.TB, dsn string) *pgx.Conn {
	t.Helper()
	conn, err := pgx.ConnectConfig(t.Context(), parse(t, dsn))
	if err != nil {
		t.Fatal(err)
	}
	return conn
}
