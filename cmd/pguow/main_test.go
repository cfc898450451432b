package main

import (
	"context"
	"encoding/json"
	"fmt"
	"net"
	"net/url"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pguow/pguow/internal/testenv/pgtest"
	"github.com/pguow/pguow/internal/testenv/waitstest"
	"github.com/pguow/pguow/internal/testenv/wireproxy"
)

const secret = "hunter2"

type result struct {
	code           int
	stdout, stderr string
}

func pguow(t *testing.T, args ...string) result {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	defer cancel()
	var stdout, stderr strings.Builder
	r := result{run(ctx, args, &stdout, &stderr), stdout.String(), stderr.String()}
	if strings.Contains(r.stdout+r.stderr, secret) {
		t.Errorf("the password was printed:\n%s%s", r.stdout, r.stderr)
	}
	return r
}

// expect checks the exit code, and that the phrases come in order on the stream that suits it, however wrapped.
func (r result) expect(t *testing.T, code int, phrases ...string) {
	t.Helper()
	text, other := r.stdout, r.stderr
	if code >= exitUsage {
		text, other = other, text
	}
	if r.code != code || other != "" {
		t.Fatalf("exit code %d, want %d\nstdout: %s\nstderr: %s", r.code, code, r.stdout, r.stderr)
	}
	rest := strings.Join(strings.Fields(text), " ")
	for _, phrase := range phrases {
		var found bool
		if _, rest, found = strings.Cut(rest, phrase); !found {
			t.Fatalf("%q is missing or out of order in:\n%s", phrase, text)
		}
	}
}

func decode[T any](t *testing.T, r result) (v T) {
	t.Helper()
	if err := json.Unmarshal([]byte(r.stdout), &v); err != nil {
		t.Fatalf("%v\nstdout: %s\nstderr: %s", err, r.stdout, r.stderr)
	}
	return v
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func as(t *testing.T, dsn string, user *url.Userinfo) string {
	u, err := url.Parse(dsn)
	must(t, err)
	u.User = user
	return u.String()
}

// newRole makes an unprivileged role, and returns its DSN.
func newRole(t *testing.T, s *waitstest.Stage, name string) string {
	s.Session("setup", fmt.Sprintf("CREATE ROLE %s LOGIN PASSWORD '%s'", name, secret)).Conn.Close(t.Context())
	return as(t, s.DSN, url.UserPassword(name, secret))
}

func listen(t *testing.T) net.Listener {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	t.Cleanup(func() { listener.Close() })
	return listener
}

// closedPort also makes that port the default, so that no test can reach a developer's own server.
func closedPort(t *testing.T) (address string) {
	listener := listen(t)
	listener.Close()
	t.Setenv("DATABASE_URL", "")
	t.Setenv("PGHOST", "127.0.0.1")
	t.Setenv("PGPORT", fmt.Sprint(listener.Addr().(*net.TCPAddr).Port))
	return listener.Addr().String()
}

func TestCommandLine(t *testing.T) {
	dsn := "postgres://app:" + secret + "@" + closedPort(t) + "/shop"
	for _, c := range []struct {
		args   string
		code   int
		phrase string
	}{
		{"--help", exitClear, "Examples:"},
		{"help", exitClear, "Exit codes:"},
		{"doctor -h", exitClear, "--pool-size"},
		{"--version", exitClear, "pguow "},
		{"", exitUsage, "Usage:"},
		{"blokcing", exitUsage, `unknown command "blokcing"`},
		{"doctor --watch", exitUsage, "unknown option --watch"},
		{"doctor --dsn", exitUsage, "a value must follow --dsn"},
		{"doctor --dsn=", exitUsage, "--dsn is empty"},
		{"doctor --instances 3", exitUsage, "go together"},
		{"doctor --instances 0 --pool-size 0", exitUsage, "from 1"},
		{"doctor --instances 4294967296 --pool-size 4294967296", exitUsage, "to 1000000"},
		{"doctor --idle-after -1s", exitUsage, "must not be negative"},
		{"blocking --timeout 5", exitUsage, "a time like"},
		{"blocking --timeout 0", exitUsage, "must be positive"},
		{"blocking --watch --interval 1ms", exitUsage, "at least 100ms"},
		{dsn, exitUsage, "--dsn"},
		{"blocking " + dsn, exitUsage, "goes after --dsn"},
		{"blocking --timeout " + dsn, exitUsage, "lacks its value"},
		{"blocking --json=" + dsn, exitUsage, "misspelled"},
		{"blocking --dsn" + dsn, exitUsage, "misspelled"},
		{"blocking --json ---dsn=" + dsn, exitUsage, "misspelled"},
		{"blocking --password=" + secret, exitUsage, "unknown option --password"},
		{"blocking --dsn " + secret, exitUsage, "cannot parse --dsn"},
		{"blocking --dsn " + dsn + "?sslmode=maybe", exitUsage, "cannot parse --dsn"},
		{"blocking --dsn " + dsn + "?sslmode=verify-ca&sslrootcert=missing.pem", exitUsage, "missing.pem"},
		{"--json --dsn " + dsn + " blocking", exitFailed, "refused"},
		{"blocking --watch --dsn " + dsn, exitFailed, "cannot connect to 127.0.0.1"},
		{"doctor", exitFailed, "the PG* variables"},
	} {
		t.Run("", func(t *testing.T) { pguow(t, strings.Fields(c.args)...).expect(t, c.code, c.phrase) })
	}
}

func TestPasswordThatSpillsIntoTheAddressIsRefused(t *testing.T) {
	for dsn, refused := range map[string]bool{
		"postgres://app:p@" + secret + "@127.0.0.1/shop":   true,
		"postgres://app:12/" + secret + "@127.0.0.1/shop":  true,
		"postgres://app:12/" + secret + "=@127.0.0.1/shop": true,
		"postgres://app:p@" + secret + "=@127.0.0.1/shop":  true,
		"postgres://app:12?" + secret + "@127.0.0.1/shop":  false, // pgx reads all of it as the password
		"postgres://app:p%40ss@127.0.0.1/shop":             false,
		"postgres://127.0.0.1/shop?user=ann@example":       false,
		"host=127.0.0.1 password=a://b@c@d":                false,
	} {
		if _, err := newDatabase(dsn, time.Second); (err != nil) != refused || strings.Contains(fmt.Sprint(err), secret) {
			t.Errorf("%s: %v", dsn, err)
		}
	}
}

func TestConnecting(t *testing.T) {
	server := waitstest.Server(t)
	s := waitstest.New(t, server)
	app := newRole(t, s, "app")
	cfg, err := pgconn.ParseConfig(app)
	must(t, err)
	nowhere := "postgres://" + closedPort(t)

	t.Run("--dsn, then DATABASE_URL, then PG variables", func(t *testing.T) {
		for name, value := range map[string]string{
			"PGPORT": fmt.Sprint(cfg.Port), "PGUSER": "app", "PGPASSWORD": secret, "PGDATABASE": cfg.Database,
		} {
			t.Setenv(name, value)
		}
		pguow(t, "doctor").expect(t, exitFound, "as user app")
		t.Setenv("DATABASE_URL", nowhere)
		pguow(t, "blocking").expect(t, exitFailed, "cannot connect", "DATABASE_URL")
		pguow(t, "blocking", "--dsn", app+"&pool_max_conns=20").expect(t, exitClear)
	})
	t.Run("refusals", func(t *testing.T) {
		t.Setenv("PGPASSWORD", "")
		t.Setenv("PGPASSFILE", os.DevNull)
		for dsn, phrase := range map[string]string{
			as(t, app, url.UserPassword("app", secret+"x")): "wrong password",
			as(t, app, url.User("app")):                     "wants a password",
			app + "&dbname=absent":                          `database "absent" does not exist`,
			app + "&" + secret + "=1":                       "does not know a parameter",
			app + "&sslmode=require":                        "TLS",
		} {
			pguow(t, "doctor", "--dsn", dsn).expect(t, exitFailed, phrase)
		}
	})
	t.Run("no connection to spare", func(t *testing.T) {
		dsn := newRole(t, s, "latecomer")
		s.Session("setup", "ALTER ROLE latecomer CONNECTION LIMIT 0")
		pguow(t, "blocking", "--dsn", dsn).expect(t, exitFailed, "no connection to spare")
	})
	t.Run("revoked views", func(t *testing.T) {
		s.Session("setup", "REVOKE SELECT ON pg_locks FROM PUBLIC")
		pguow(t, "blocking", "--dsn", app).expect(t, exitFailed, "may not look at other sessions", "pg_locks")
	})
	t.Run("a silent server", func(t *testing.T) {
		pguow(t, "blocking", "--timeout", "100ms", "--dsn", "postgres://"+listen(t).Addr().String()).
			expect(t, exitFailed, "did not let us in")
	})
	t.Run("interrupted", func(t *testing.T) {
		proxy, err := wireproxy.Start(s.DSN)
		must(t, err)
		defer proxy.Close()
		ctx, interrupt := context.WithCancel(t.Context())
		defer interrupt()
		proxy.Inject(wireproxy.Fault{Mode: wireproxy.Blackhole, Then: interrupt})
		if code := run(ctx, []string{"doctor", "--dsn", proxy.DSN()}, t.Output(), t.Output()); code != exitInterrupted {
			t.Errorf("exit code %d", code)
		}
	})
	t.Run("PgBouncer", func(t *testing.T) {
		dsn := pgtest.PgBouncer(t, s.DSN)
		for range 2 {
			pguow(t, "blocking", "--dsn", dsn).expect(t, exitClear)
			pguow(t, "doctor", "--dsn", dsn).expect(t, exitFound, "lock_timeout is off")
		}
	})
}

func TestNeverHangsBehindALock(t *testing.T) {
	server := waitstest.Server(t)
	t.Run("on users' tables", func(t *testing.T) {
		s := waitstest.New(t, server)
		s.Session("migration", `CREATE TABLE entries (account int REFERENCES accounts, note text) PARTITION BY HASH (account);
			CREATE TABLE entries_0 PARTITION OF entries FOR VALUES WITH (MODULUS 1, REMAINDER 0);
			CREATE INDEX ON entries (account) WHERE note <> ''`, "BEGIN", "LOCK accounts, entries")
		s.Session("reader").Block("TABLE entries")
		pguow(t, "blocking", "--dsn", s.DSN).expect(t, exitFound, "public.entries")
		pguow(t, "doctor", "--dsn", s.DSN).expect(t, exitFound, "public.entries_0 (account)")
	})
	t.Run("on a catalog", func(t *testing.T) {
		s := waitstest.New(t, server)
		s.Session("vacuum", "BEGIN", "LOCK pg_constraint")
		pguow(t, "doctor", "--timeout", "2s", "--dsn", s.DSN).expect(t, exitFailed, "raise --timeout")
		eventually(t, "pguow's backend leaves the queue", func() bool { return pguow(t, "blocking", "--dsn", server.DSN()).code == exitClear })
	})
}

func eventually(t *testing.T, what string, happened func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !happened(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("timed out waiting until %s", what)
		}
	}
}
