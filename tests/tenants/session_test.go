package tenants

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/uow"
)

func recovered(fn func() error) (err error) {
	defer func() {
		if recover() != nil {
			err = errUndo
		}
	}()
	return fn()
}

func TestNothingStaysInTheSession(t *testing.T) {
	t.Parallel()
	s := newSite(t, bySetting)
	kit.Exec(t, s.admin, `CREATE TABLE once (n int UNIQUE DEFERRABLE INITIALLY DEFERRED)`)
	all := map[string]string{"app.tenant": "a", "app.user": "aa", "role": "a", "search_path": "public", "work_mem": "9MB"}
	begin := executing(`SELECT $1::int`, 1)
	inUnit := map[string]callback{
		"its own error":        steps(begin, returning(errUndo)),
		"a panic":              steps(begin, func(context.Context, *uow.Tx) error { panic("boom") }),
		"a failed statement":   executing(`SELECT 1 / $1`, 0),
		"a failed prepare":     executing(`SELECT FROM nowhere`),
		"a bad argument":       executing(`SELECT $1::int`, make(chan int)),
		"a missing row":        locking(99),
		"a refused COMMIT":     queuing(`INSERT INTO once VALUES (1), (1)`),
		"a failed LOCK TABLE":  executing(`LOCK TABLE nowhere`),
		"a COMMIT of its own":  func(ctx context.Context, tx *uow.Tx) error { return errorOf(tx.Pgx().Conn().Exec(ctx, `COMMIT`)) },
		"a statement too long": inner(uow.Options{Settings: map[string]string{"statement_timeout": "20ms"}}, executing(`SELECT pg_sleep(60)`)),
	}
	inRead := map[string]func(context.Context, uow.Reader) error{
		"a write":          func(ctx context.Context, q uow.Reader) error { return errorOf(q.Exec(ctx, addSQL, 1)) },
		"a failed prepare": func(ctx context.Context, q uow.Reader) error { return errorOf(q.Exec(ctx, `SELECT FROM nowhere`)) },
		"a failed SHOW":    func(ctx context.Context, q uow.Reader) error { return errorOf(q.Exec(ctx, `SHOW nothing`)) },
		"a bad argument": func(ctx context.Context, q uow.Reader) error {
			return errorOf(q.Exec(ctx, `SELECT $1::int`, make(chan int)))
		},
		"rows left open": func(ctx context.Context, q uow.Reader) error {
			return errors.Join(errorOf(q.Query(ctx, tenantsSQL)), errUndo)
		},
	}
	s.eachRoute(t, func(t *testing.T, r route) {
		db, ctx := r.open(t), with(t.Context(), all)
		fails := func(name string, unit func() error) {
			t.Run(name, func(t *testing.T) {
				if recovered(unit) == nil {
					t.Error("the unit did not fail")
				}
				wantCleanSession(t, db.Pool())
			})
		}
		for name, fn := range inUnit {
			fails(name, func() error { return db.Do(ctx, plain, fn) })
			fails(name+", joined", func() error { return db.Do(t.Context(), plain, inner(uow.Options{Join: true, Settings: all}, fn)) })
		}
		for name, read := range inRead {
			fails(name+" in Read", func() error { return reading(ctx, db, plain, read) })
		}
		fails("Apply", func() error { return db.Apply(ctx, declaring(accounts.ForUpdate(99)), uow.SQL(addSQL, 1)) })
		fails("a lock timeout", func() error {
			defer s.hold(t, "a", 1)()
			o := declaring(accounts.ForUpdate(1))
			o.LockTimeout = time.Millisecond
			return db.Do(ctx, o, steps())
		})
		fails("a cancelled context", func() error {
			ctx, cancel := context.WithCancel(ctx)
			defer cancel()
			return db.Do(ctx, plain, steps(begin, func(context.Context, *uow.Tx) error { cancel(); return nil }))
		})
	})
}

func TestInnerSettingsEndInOrder(t *testing.T) {
	t.Parallel()
	s := newSite(t, bySetting)
	const sql = `SELECT concat_ws(' ', current_user, current_setting('app.user'), current_setting('work_mem'))`
	for name, join := range map[string]bool{"savepoint": false, "Join": true} {
		set := func(settings map[string]string, fn ...callback) callback {
			return inner(uow.Options{Join: join, Settings: settings}, steps(fn...))
		}
		bare := func(fn callback) callback {
			return func(ctx context.Context, tx *uow.Tx) error { return tx.Do(with(ctx, nil), uow.Options{Join: join}, fn) }
		}
		t.Run(name, func(t *testing.T) {
			s.eachMode(t, func(t *testing.T, r route) {
				db, ctx := r.open(t), s.as(t.Context(), "a")
				kit.OK(t, db.Do(ctx, plain, steps(
					executing(`SET LOCAL work_mem = '5MB'`),
					set(map[string]string{"role": "a", "app.user": "first"},
						set(map[string]string{"role": "b", "work_mem": "6MB"}, wanting(sql, "b first 6MB")),
						set(map[string]string{"app.user": "unused"}),
						wanting(sql, "a first 5MB")),
					wanting(sql, "app aa 5MB"))))

				// The Config's settings do not come back over the outermost unit's own.
				kit.OK(t, db.Do(ctx, uow.Options{Settings: s.of("b")}, bare(func(_ context.Context, tx *uow.Tx) error {
					return tx.Do(ctx, uow.Options{Join: join}, seeing("b"))
				})))
			})
		})
	}
}

// After LOCK TABLE, a unit's settings of its own are still to be sent.
func TestSettingsThatWaitForTheSnapshotComeBeforeAnInnerUnits(t *testing.T) {
	t.Parallel()
	s := newSite(t, bySetting)
	s.eachMode(t, func(t *testing.T, r route) {
		db, ctx := r.open(t), s.as(t.Context(), "a")
		for _, lock := range []callback{queuing(`LOCK TABLE accounts`), executing(`LOCK TABLE accounts`)} {
			kit.Is(t, db.Do(ctx, plain, steps(lock, inner(uow.Options{Join: true, Settings: s.of("b")}, inner(plain, seeing("b"))), seeing("a"))), nil)
			kit.Is(t, db.Do(ctx, plain, steps(failing(errUndo, inner(plain, steps(lock, seeing("a"), returning(errUndo)))), seeing("a"))), nil)
		}
		kit.Is(t, db.Do(ctx, plain, steps(executing(`SET LOCAL "app"."tenant" = b`), seeing("b"))), nil)
	})
}

func TestAPathMeansTheSameBeforeLockTable(t *testing.T) {
	t.Parallel()
	s := newSite(t, bySchema)
	kit.Exec(t, s.admin, `CREATE SCHEMA "B, ""b"""; GRANT USAGE ON SCHEMA "B, ""b""" TO PUBLIC`)
	db := route{s.dsn, pgx.QueryExecModeExec}.open(t)
	for path, want := range map[string]string{"": "{}", ` B ,a`: "{b,a}", `"B, ""b""",a`: `{"B, \"b\"",a}`, `$user, "A", public`: "{public}"} {
		for _, first := range []callback{steps(), executing(`LOCK TABLE public.audit`)} {
			kit.Is(t, db.Do(with(t.Context(), map[string]string{"search_path": path}), plain, steps(first, wanting(`SELECT current_schemas(false)::text`, want))), nil)
		}
	}
}
