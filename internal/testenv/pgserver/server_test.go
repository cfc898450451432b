package pgserver_test

import (
	"errors"
	"net"
	"net/url"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pguow/pguow/internal/testenv/pgserver"
	"github.com/pguow/pguow/internal/testenv/pgtest"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func run(t *testing.T, dsn, sql string) error {
	conn, err := pgx.Connect(t.Context(), dsn)
	if err != nil {
		return err
	}
	defer conn.Close(t.Context())
	_, err = conn.Exec(t.Context(), sql)
	return err
}

func value[T any](t *testing.T, dsn, sql string) (v T) {
	t.Helper()
	conn, err := pgx.Connect(t.Context(), dsn)
	must(t, err)
	defer conn.Close(t.Context())
	must(t, conn.QueryRow(t.Context(), sql).Scan(&v))
	return v
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

func sqlState(err error) string {
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok {
		return pgErr.Code
	}
	return ""
}

func listening(addr string) bool {
	conn, err := net.Dial("tcp", addr)
	return err == nil && conn.Close() == nil
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return !errors.Is(err, os.ErrNotExist)
}

func TestLifeCycle(t *testing.T) {
	ctx := t.Context()
	s := pgtest.Server(t, pgserver.Options{Settings: map[string]string{"work_mem": "7MB", "max_connections": "20"}})
	dsn := s.DSN()
	for name, want := range map[string]string{
		"work_mem": "7MB", "max_connections": "20", "fsync": "off", "listen_addresses": "127.0.0.1", "unix_socket_directories": "",
	} {
		if got := value[string](t, dsn, "SHOW "+name); got != want {
			t.Errorf("%s is %q, want %q", name, got, want)
		}
	}
	if got, want := value[string](t, dsn, "SHOW server_version"), os.Getenv("PGUOW_PG_VERSION"); !strings.HasPrefix(got, want) {
		t.Errorf("the server is version %s, want %s", got, want)
	}

	// Only a crash empties an unlogged table.
	must(t, run(t, dsn, `CREATE TABLE logged AS SELECT 1 AS n; CREATE UNLOGGED TABLE unlogged AS SELECT 1 AS n`))
	wantRows := func(after, want string) {
		t.Helper()
		if got := value[string](t, dsn, `SELECT concat((SELECT count(*) FROM logged), ' ', (SELECT count(*) FROM unlogged))`); got != want {
			t.Errorf("after %s the row counts are %s, want %s", after, got, want)
		}
	}
	started := value[time.Time](t, dsn, `SELECT pg_postmaster_start_time()`)
	must(t, s.Restart(ctx))
	wantRows("Restart", "1 1")
	if value[time.Time](t, dsn, `SELECT pg_postmaster_start_time()`).Equal(started) {
		t.Error("Restart left the same server running")
	}
	if s.Resume(ctx) == nil {
		t.Error("Resume accepted a running server")
	}
	must(t, s.Shutdown(ctx))
	if listening(s.Addr()) {
		t.Error("the server listens after Shutdown")
	}
	must(t, s.Resume(ctx))
	wantRows("Resume", "1 1")
	must(t, s.Crash(ctx))
	wantRows("Crash", "1 0")

	dir := value[string](t, dsn, "SHOW data_directory")
	s.Stop()
	if listening(s.Addr()) || exists(dir) {
		t.Error("Stop left the server or its data")
	}
	if s.Restart(ctx) == nil {
		t.Error("Restart accepted a stopped server")
	}
}

func TestTheBuildHasWhatTestsNeed(t *testing.T) {
	dsn := pgtest.Server(t, pgserver.Options{}).DSN()
	must(t, run(t, dsn, `CREATE EXTENSION citext; CREATE EXTENSION postgres_fdw`))
	got := value[string](t, dsn, `SELECT concat_ws(' ', 'a'::citext = 'A', timestamptz '2020-01-01 00:00+00' AT TIME ZONE 'Asia/Tokyo')`)
	if want := "t 2020-01-01 09:00:00"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}

	t.Run("ICU", func(t *testing.T) {
		if value[bool](t, dsn, `SELECT current_setting('server_version_num')::int < 170000 AND version() LIKE '%-conda-%'`) {
			t.Skip("conda-forge builds with ICU only from 17")
		}
		must(t, run(t, dsn, `CREATE COLLATION caseless (provider = icu, locale = 'und-u-ks-level2', deterministic = false)`))
		if !value[bool](t, dsn, `SELECT 'é' = 'É' COLLATE caseless`) {
			t.Error("the collation tells the cases apart")
		}
	})
}

func TestSuperuserNeedsThePassword(t *testing.T) {
	s := pgtest.Server(t, pgserver.Options{})
	u, err := url.Parse(s.DSN())
	must(t, err)
	for _, password := range []string{"", "postgres"} {
		u.User = url.UserPassword("postgres", password)
		if err := run(t, u.String(), "SELECT"); sqlState(err) != "28P01" {
			t.Errorf("with the password %q: %v", password, err)
		}
	}
}

func TestBadSettingIsNamed(t *testing.T) {
	_, err := pgserver.Start(t.Context(), pgserver.Options{Settings: map[string]string{"no_such_thing": "1"}})
	if err == nil || !strings.Contains(err.Error(), `"no_such_thing"`) {
		t.Fatalf("got %v", err)
	}
}

func TestBadVersionIsNamed(t *testing.T) {
	for _, version := range []string{"14", "20", "15.3", "latest"} {
		t.Setenv("PGUOW_PG_VERSION", version)
		if _, err := pgserver.Start(t.Context(), pgserver.Options{}); err == nil || !strings.Contains(err.Error(), "from 15 to 19") {
			t.Errorf("%s: got %v", version, err)
		}
	}
}

func TestReplicaStreamsAndIsPromoted(t *testing.T) {
	primary := pgtest.Server(t, pgserver.Options{})
	must(t, run(t, primary.DSN(), `CREATE TABLE items AS SELECT 1 AS n`))
	replica, err := primary.Replica(t.Context())
	must(t, err)
	defer replica.Stop()
	count := func() int { return value[int](t, replica.DSN(), `SELECT count(*) FROM items`) }

	if n := count(); n != 1 {
		t.Fatalf("the replica starts with %d rows, want 1", n)
	}
	const insert = `INSERT INTO items VALUES (2)`
	if err := run(t, replica.DSN(), insert); sqlState(err) != "25006" {
		t.Fatalf("a write on the replica gave %v", err)
	}
	must(t, primary.Restart(t.Context()))
	must(t, run(t, primary.DSN(), insert))
	eventually(t, "the replica has the row", func() bool { return count() == 2 })

	if primary.Promote(t.Context()) == nil {
		t.Error("a primary was promoted")
	}
	primary.Stop()
	must(t, replica.Promote(t.Context()))
	must(t, run(t, replica.DSN(), insert))
	must(t, replica.Crash(t.Context()))
	if n := count(); n != 3 {
		t.Errorf("the promoted replica has %d rows, want 3", n)
	}
}
