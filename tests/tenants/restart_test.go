package tenants

import (
	"context"
	"testing"

	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
)

var outOfOrder = steps(locking(2), locking(1), queuing(addSQL, 1))

// restart runs fn while b's account 1 is held. It must wait for that on its second attempt, with none of a's rows.
func (s *site) restart(ctx context.Context, t *testing.T, db *uow.DB, fn callback) {
	t.Helper()
	release := s.hold(t, "b", 1)
	wait := kit.Go(func() error {
		return db.Do(ctx, uow.Options{Retry: &retry.Policy{MaxAttempts: 2}}, steps(fn, turn{s, t, db, "b", "a"}.holdsOnly(1, 2)))
	})
	pgtest.WaitBlocked(t, s.adminDSN, 1)
	release()
	kit.OK(t, wait())
}

func TestRestartWaitsForItsTenantsRow(t *testing.T) {
	t.Parallel()
	eachTenancy(t, func(t *testing.T, s *site) {
		s.eachRoute(t, func(t *testing.T, r route) {
			s.restart(s.as(t.Context(), "b"), t, r.open(t), outOfOrder)
		})
		t.Run("in an inner unit", func(t *testing.T) {
			db, a := s.direct().open(t), s.as(t.Context(), "a")
			kit.Exec(t, s.admin, `DELETE FROM audit`)
			s.restart(a, t, db, inner(uow.Options{Settings: s.of("b")}, outOfOrder))
			s.restart(a, t, db, inner(uow.Options{Settings: s.of("b"), Join: true}, outOfOrder))
			s.restart(a, t, db, inner(uow.Options{Settings: s.of("b")}, steps(locking(2), func(ctx context.Context, tx *uow.Tx) error {
				return errorOf(versioned.Modify(ctx, tx, noRetries, 1, func(a *account) error { a.Balance++; return nil }))
			})))
			s.wantAudit(t, updated("b", 1), updated("b", 1), updated("b", 1))
		})
	})
}

func TestInnerUnitWithTheSameSettingsRestartsAsAnyOther(t *testing.T) {
	t.Parallel()
	s := newSite(t, bySetting)
	s.restart(s.as(t.Context(), "b"), t, s.direct().open(t), steps(locking(2), inner(uow.Options{Settings: s.of("b")}, locking(1))))
}

func TestRestartAfterTheCallbackSetsItsOwnPath(t *testing.T) {
	t.Parallel()
	s := newSite(t, bySchema)
	r := s.direct()
	for name, set := range map[string]callback{
		"SET":        executing(`SET LOCAL SEARCH_PATH = b`),
		"SET SCHEMA": queuing(`SET LOCAL SCHEMA 'b'`),
		"set_config": queuing(`SELECT set_config('search_path', $1, true)`, "b"),
		"parameters": executing(`SELECT set_config($1, $2, true)`, "search_path", "b"),
	} {
		t.Run(name, func(t *testing.T) {
			db, err := uow.New(r.pool(t, 1), uow.Config{})
			kit.OK(t, err)
			s.restart(t.Context(), t, db, steps(set, outOfOrder))
			s.restart(s.as(t.Context(), "a"), t, r.open(t), steps(set, outOfOrder))
		})
	}
}

func TestRestartAfterAPrivilegedCallbackSetsItsRole(t *testing.T) {
	t.Parallel()
	s := newSite(t, byRole)
	r := s.direct()
	r.dsn = s.adminDSN
	s.restart(t.Context(), t, r.open(t), steps(executing(`SET LOCAL ROLE b`), outOfOrder))
}

// No text shows what a function sets, so the restart declares the locks too early, and the server rejects them.
func TestRestartAfterAFunctionChoosesTheTenant(t *testing.T) {
	t.Parallel()
	raising := bySetting
	raising.name = "a policy that raises"
	raising.schema = `CREATE FUNCTION tenant() RETURNS text STABLE LANGUAGE plpgsql AS $$ BEGIN
		IF coalesce(current_setting('app.tenant', true), '') = '' THEN RAISE 'no tenant'; END IF;
		RETURN current_setting('app.tenant');
	END $$;` + policySQL + `(tenant = tenant())`
	for _, way := range []tenancy{bySetting, raising, byRole, bySchema} {
		t.Run(way.name, func(t *testing.T) {
			s := newSite(t, way)
			kit.Exec(t, s.admin, `CREATE FUNCTION choose(text, text) RETURNS text RETURN set_config($1, $2, true)`)
			release := s.hold(t, "b", 1)
			kit.OK(t, s.direct().open(t).Do(t.Context(), uow.Options{Retry: &retry.Policy{}}, func(ctx context.Context, tx *uow.Tx) error {
				if tx.Attempt() == 4 {
					release()
				}
				for name, value := range s.of("b") {
					kit.OK(t, errorOf(tx.Exec(ctx, `SELECT public.choose($1, $2)`, name, value)))
				}
				return outOfOrder(ctx, tx)
			}))
			s.wantAudit(t, updated("b", 1))
		})
	}
}

func TestOneKeyInTwoTenantsDoesNotDeadlock(t *testing.T) {
	t.Parallel()
	eachTenancy(t, func(t *testing.T, s *site) {
		deadlocked := make(chan error, 2)
		db := newDB(t, s.direct().pool(t, 4), uow.Config{})
		bothHold := kit.Barrier(2)
		for _, err := range kit.Parallel(2, func(i int) error {
			from, to := "ab"[i:i+1], "ba"[i:i+1]
			return db.Do(s.as(t.Context(), from), declaring(accounts.ForNoKeyUpdate(1)), func(ctx context.Context, tx *uow.Tx) error {
				bothHold()
				err := tx.Do(s.as(ctx, to), declaring(accounts.ForNoKeyUpdate(1)), queuing(addSQL, 1))
				if retry.Classify(err) == retry.Deadlock {
					deadlocked <- err
				}
				return err
			})
		}) {
			kit.OK(t, err)
		}
		kit.Equal(t, "deadlocks", len(deadlocked), 0)
	})
}
