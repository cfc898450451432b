package main

import (
	"errors"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pguow/pguow/internal/testenv/pgtest"
	"github.com/pguow/pguow/lockorder"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// testDatabase is on a private server, since setting deadlock_timeout takes a superuser.
func testDatabase(t *testing.T) database {
	t.Helper()
	var later cleanups
	t.Cleanup(later.close)
	db, err := newDatabase(t.Context(), pgtest.Server(t, serverOptions(false)).DSN(), &later)
	must(t, err)
	return db
}

func testRunner(t *testing.T, db database, c contender) runner {
	t.Helper()
	run, closePool, err := c.open(t.Context(), db.dsn, 2)
	must(t, err)
	t.Cleanup(closePool)
	return run
}

func TestContenders(t *testing.T) {
	db := testDatabase(t)
	keepsInvariants := func(t *testing.T, run runner, w workload) {
		t.Helper()
		must(t, db.script(t.Context(), w.reset))
		s, err := load{clients: 4, window: 20 * time.Millisecond}.drive(t.Context(), run, w)
		must(t, err)
		if s.commits == 0 || s.failures > 0 {
			t.Errorf("%s: %d commits and %d failures: %v", w.name, s.commits, s.failures, s.firstFailure)
		}
		must(t, w.audit(t.Context(), db.admin, s.commits))
	}
	for _, c := range everyone {
		t.Run(c.name, func(t *testing.T) {
			run, hot := testRunner(t, db, c), transfers(4)
			keepsInvariants(t, run, hot)
			keepsInvariants(t, run, orders())

			must(t, db.script(t.Context(), hot.reset))
			err := run(t.Context(), transfer(2, 1, 1<<40))
			server, _ := errors.AsType[*pgconn.PgError](err)
			if oneTrip := c.name == withApply.name || c.name == "limit-1"; oneTrip && (server == nil || server.Code != "23514") {
				t.Errorf("an overdraft gave %v, not the constraint's error", err)
			} else if !oneTrip && !errors.Is(err, errShort) {
				t.Errorf("an overdraft gave %v: the rows were not checked", err)
			}
			if c.name != "limit-1" {
				if err := run(t.Context(), transfer(1, 99, 1)); !errors.Is(err, errMissing) && !errors.Is(err, lockorder.ErrMissing) {
					t.Errorf("a missing account gave %v", err)
				}
			}
			must(t, hot.audit(t.Context(), db.admin, 0))
		})
	}
	for _, c := range defaultRetriers {
		t.Run(c.name, func(t *testing.T) { keepsInvariants(t, testRunner(t, db, c), counter()) })
	}
	t.Run("the audit sees each fault", func(t *testing.T) { auditSeesEachFault(t, db) })
	t.Run("round trips", func(t *testing.T) {
		want := map[string]float64{"queue": 2, "limit-2": 2, "apply": 1, "limit-1": 1, "pgx": 6, "gorm": 6, "gorm-unit": 5, "bun": 6}
		for _, c := range everyone {
			if want[c.name] == 0 {
				continue
			}
			got, err := measureCost(t.Context(), db, c, transfers(4), 3)
			must(t, err)
			// A pool pings a connection that a stalled machine left idle.
			if got.roundTrips < want[c.name] || got.roundTrips >= want[c.name]+1 || got.allocations == 0 {
				t.Errorf("%s costs %+v, want %v round trips", c.name, got, want[c.name])
			}
		}
	})
}

func auditSeesEachFault(t *testing.T, db database) {
	run := testRunner(t, db, withBeginFunc)
	for _, test := range []struct {
		work        workload
		fault, want string
	}{
		{transfers(4), `DELETE FROM transfers`, "the tables record 0"},
		{transfers(4), `UPDATE accounts SET amount = amount + 1 WHERE id = 1`, "the total"},
		{transfers(4), `UPDATE transfers SET cents = cents + 1`, "each balance"},
		{orders(), `UPDATE districts SET amount = amount + 1`, "no gaps"},
		{orders(), `DELETE FROM order_lines WHERE item = (SELECT min(item) FROM order_lines)`, "has its lines"},
		{orders(), `UPDATE stock SET amount = amount - 1 WHERE id = 1`, "the stock"},
		{counter(), `UPDATE accounts SET version = 0`, "raised the version"},
	} {
		must(t, db.script(t.Context(), test.work.reset))
		must(t, run(t.Context(), test.work.next(rand.New(rand.NewPCG(1, 1)))))
		must(t, db.script(t.Context(), test.fault))
		if err := test.work.audit(t.Context(), db.admin, 1); err == nil || !strings.Contains(err.Error(), test.want) {
			t.Errorf("after %s the audit gave %v, want %q", test.fault, err, test.want)
		}
	}
}
