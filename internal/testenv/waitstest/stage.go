// Package waitstest sets up lock waits for tests.
package waitstest

import (
	"context"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/testenv/pgserver"
	"github.com/pguow/pguow/internal/testenv/pgtest"
)

// Schema is what a Stage's database starts with.
const Schema = `CREATE TABLE accounts (id int PRIMARY KEY, balance int); INSERT INTO accounts VALUES (1, 0), (2, 0);`

// Stage is a fresh database. Its sessions end with the test.
type Stage struct {
	DSN     string // a superuser's, as a URL to which "&name=value" may be added
	t       testing.TB
	blocked int
}

var options = pgserver.Options{Settings: map[string]string{"deadlock_timeout": "10min", "max_prepared_transactions": "2"}}

// Server starts a private server, since waits are read from a whole server. It leaves deadlocks unbroken.
func Server(t testing.TB) *pgserver.Server { return pgtest.Server(t, options) }

// sharedServer goes with the process.
var sharedServer = sync.OnceValues(func() (*pgserver.Server, error) { return pgserver.Start(context.Background(), options) })

// SharedServer is like Server, for tests that run one at a time and change only their own databases.
func SharedServer(t testing.TB) *pgserver.Server {
	t.Helper()
	server, err := sharedServer()
	if err != nil {
		t.Fatal(err)
	}
	return server
}

// New makes a Stage on the server.
func New(t testing.TB, server *pgserver.Server) *Stage {
	t.Helper()
	dsn, drop, err := pgserver.CreateDatabase(t.Context(), server.DSN())
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() {
		if err := drop(); err != nil {
			t.Error(err)
		}
	})
	s := &Stage{DSN: dsn, t: t}
	s.Session("setup", Schema).Conn.Close(t.Context())
	return s
}

// Session is one connection to a Stage.
type Session struct {
	Conn  *pgx.Conn
	PID   int32
	stage *Stage
}

// Session connects under an application name, and runs the statements.
func (s *Stage) Session(application string, statements ...string) Session {
	s.t.Helper()
	cfg, err := pgserver.ParseDSN(s.DSN)
	if err != nil {
		s.t.Fatal(err)
	}
	cfg.RuntimeParams["application_name"] = application
	conn, err := pgx.ConnectConfig(s.t.Context(), cfg)
	if err != nil {
		s.t.Fatal(err)
	}
	s.t.Cleanup(func() { conn.Close(context.Background()) })
	session := Session{conn, int32(conn.PgConn().PID()), s}
	for _, sql := range statements {
		session.Exec(sql)
	}
	return session
}

// Exec runs sql, which must succeed.
func (s Session) Exec(sql string) {
	s.stage.t.Helper()
	if _, err := s.Conn.Exec(s.stage.t.Context(), sql); err != nil {
		s.stage.t.Fatalf("%s: %v", sql, err)
	}
}

// Block sends sql, and returns once it waits for a lock. The Stage's earlier waiters must still be waiting.
func (s Session) Block(sql string) Session {
	s.stage.t.Helper()
	s.Conn.PgConn().Exec(context.Background(), sql) // The answer is never read.
	s.stage.blocked++
	pgtest.WaitBlocked(s.stage.t, s.stage.DSN, s.stage.blocked)
	return s
}
