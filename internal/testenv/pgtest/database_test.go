package pgtest_test

import (
	"fmt"
	"runtime"
	"strings"
	"sync"
	"testing"

	"github.com/pguow/pguow/internal/testenv/pgserver"
	"github.com/pguow/pguow/internal/testenv/pgtest"
)

const schema = `CREATE TABLE items (id int PRIMARY KEY); INSERT INTO items VALUES (1)`

func TestEachDatabaseIsFresh(t *testing.T) {
	for range 2 {
		pool := pgtest.Pool(t, pgtest.NewDatabase(t, schema), 1)
		tag, err := pool.Exec(t.Context(), `DELETE FROM items`)
		if err != nil || tag.RowsAffected() != 1 {
			t.Fatalf("got %v, %v; want the schema's one row", tag, err)
		}
	}
}

func TestDatabaseIsOnTheNamedServerAndIsDropped(t *testing.T) {
	s := pgtest.Server(t, pgserver.Options{})
	t.Setenv("TEST_DATABASE_URL", s.DSN())
	pool := pgtest.Pool(t, s.DSN(), 1)
	wantDatabases := func(t *testing.T, want int) {
		var n int
		if err := pool.QueryRow(t.Context(), `SELECT count(*) FROM pg_database WHERE datname LIKE 'pguow%'`).Scan(&n); err != nil || n != want {
			t.Errorf("got %d databases, %v; want %d", n, err, want)
		}
	}
	t.Run("user", func(t *testing.T) {
		pgtest.NewDatabase(t, schema)
		wantDatabases(t, 1)
	})
	wantDatabases(t, 0)
}

func TestWaitBlockedReturnsWhenEnoughWait(t *testing.T) {
	dsn := pgtest.NewDatabase(t, schema)
	pool := pgtest.Pool(t, dsn, 3)
	holder, err := pool.Begin(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	if _, err := holder.Exec(t.Context(), `LOCK items`); err != nil {
		t.Fatal(err)
	}
	var waiters sync.WaitGroup
	for range 2 {
		waiters.Go(func() { _, _ = pool.Exec(t.Context(), `DELETE FROM items`) })
	}
	pgtest.WaitBlocked(t, dsn, 2)
	var n int
	if err := holder.QueryRow(t.Context(), `SELECT count(*) FROM pg_locks WHERE pg_backend_pid() = ANY (pg_blocking_pids(pid)) AND NOT granted`).Scan(&n); err != nil || n != 2 {
		t.Errorf("got %d waiters, %v", n, err)
	}
	if err := holder.Rollback(t.Context()); err != nil {
		t.Error(err)
	}
	waiters.Wait()
}

func TestPgBouncerSharesABackendBetweenClients(t *testing.T) {
	dsn := pgtest.PgBouncer(t, pgtest.NewDatabase(t, schema), "default_pool_size = 1") + "&default_query_exec_mode=exec"
	var pids [2]int
	for i := range pids {
		if err := pgtest.Pool(t, dsn, 1).QueryRow(t.Context(), `SELECT pg_backend_pid() FROM items`).Scan(&pids[i]); err != nil {
			t.Fatal(err)
		}
	}
	if pids[0] != pids[1] {
		t.Errorf("the clients reached the backends %v", pids)
	}
}

// verdict records how a test would have ended.
type verdict struct {
	testing.TB
	text string
}

func (v *verdict) Skipf(format string, args ...any)  { v.end("skip: "+format, args) }
func (v *verdict) Fatalf(format string, args ...any) { v.end("fail: "+format, args) }

func (v *verdict) end(format string, args []any) {
	v.text = fmt.Sprintf(format, args...)
	runtime.Goexit()
}

func TestNeedSkipsUnlessForbidden(t *testing.T) {
	for noSkip, want := range map[string]string{"": "skip: no-such-program", "1": "fail: no-such-program"} {
		t.Setenv("PGUOW_NO_SKIP", noSkip)
		v := &verdict{TB: t}
		var test sync.WaitGroup
		test.Go(func() { pgtest.Need(v, "no-such-program") })
		test.Wait()
		if !strings.HasPrefix(v.text, want) {
			t.Errorf("got %q, want %q", v.text, want)
		}
	}
}
