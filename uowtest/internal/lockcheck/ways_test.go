package lockcheck_test

import (
	"context"
	"errors"
	"fmt"
	"path"
	"runtime"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/uow"
	"github.com/pguow/pguow/uowsql"
	"github.com/pguow/pguow/uowtest"
)

func second[T any](_ T, err error) error { return err }

func TestEachWayToWriteIsSeenAtItsLine(t *testing.T) {
	t.Parallel()
	dsn := uowtest.NewDatabase(t, abc)
	check(t, open(t, dsn))
	const sql = `UPDATE b SET n = n + 1 WHERE id = $1 RETURNING n`
	var line string
	// at notes the line that calls it.
	at := func(id int64) int64 {
		_, file, n, _ := runtime.Caller(1)
		line = fmt.Sprintf("at %s:%d ", path.Base(file), n)
		return id
	}
	kit.EachMode(t, func(t *testing.T, mode pgx.QueryExecMode) {
		db := open(t, dsn, func(c *pgxpool.Config) { c.ConnConfig.DefaultQueryExecMode = mode })
		sqlDB, ambient := uowsql.OpenDB(db), db.Ambient() // made before CheckLocks is called
		defer sqlDB.Close()
		unit := func(fn step) func(uow.Options) error {
			return func(o uow.Options) error {
				return db.Do(t.Context(), o, func(ctx context.Context, tx *uow.Tx) error {
					tx.Queue(sql, 1)
					defer tx.Queue(sql, 1)
					return fn(ctx, tx)
				})
			}
		}
		for name, run := range map[string]func(uow.Options) error{
			"Exec":    unit(func(ctx context.Context, tx *uow.Tx) error { return second(tx.Exec(ctx, sql, at(2))) }),
			"Queue":   unit(func(_ context.Context, tx *uow.Tx) error { tx.Queue(sql, at(2)); return nil }),
			"Get":     unit(func(ctx context.Context, tx *uow.Tx) error { return second(uow.Get[int](ctx, tx, sql, at(2))) }),
			"Pgx":     unit(func(ctx context.Context, tx *uow.Tx) error { return second(tx.Pgx().Exec(ctx, sql, at(2))) }),
			"Conn":    unit(func(ctx context.Context, tx *uow.Tx) error { return second(tx.Pgx().Conn().Exec(ctx, sql, at(2))) }),
			"Ambient": unit(func(ctx context.Context, _ *uow.Tx) error { return second(ambient.Exec(ctx, sql, at(2))) }),
			"uowsql":  unit(func(ctx context.Context, _ *uow.Tx) error { return second(sqlDB.ExecContext(ctx, sql, at(2))) }),
			"a script": unit(func(_ context.Context, tx *uow.Tx) error {
				tx.Queue(fmt.Sprintf("DO $$ BEGIN UPDATE b SET n = 1 WHERE id = %d; END $$", at(2)))
				return nil
			}),
			"rows left open": unit(func(ctx context.Context, tx *uow.Tx) error {
				rows, err := tx.Query(ctx, sql, at(2))
				rows.Next()
				return err
			}),
			"a batch": unit(func(ctx context.Context, tx *uow.Tx) error {
				var batch pgx.Batch
				batch.Queue(sql, 2)
				results, _ := tx.SendBatch(ctx, &batch), at(0)
				return results.Close()
			}),
			"BeforeCommit": unit(func(_ context.Context, tx *uow.Tx) error {
				tx.BeforeCommit(func(ctx context.Context, tx *uow.Tx) error { return second(tx.Exec(ctx, sql, at(2))) })
				return nil
			}),
			"Apply": func(o uow.Options) error {
				return db.Apply(t.Context(), o, uow.SQL(sql, 1),
					uow.SQL(sql, at(2)))
			},
		} {
			t.Run(name, func(t *testing.T) {
				r := check(t, db)
				kit.OK(t, run(declare(b.ForNoKeyUpdate(1, 2))))
				wantReports(t, r)
				r = check(t, db)
				kit.OK(t, run(declare(b.ForNoKeyUpdate(1))))
				wantReports(t, r, `unit "test" (ways_test.go:…`+line+"…"+sameTable)
			})
		}
	})
}

func TestApplyWithMissingRowsAndNoWait(t *testing.T) {
	t.Parallel()
	db := open(t, uowtest.NewDatabase(t, abc))
	r, all := check(t, db), uow.SQL(`UPDATE b SET n = 1`)
	kit.Is(t, db.Apply(t.Context(), declare(b.ForNoKeyUpdate(1, 9)), all), lockorder.ErrMissing)
	kit.OK(t, db.Apply(t.Context(), declare(b.ForNoKeyUpdate(1, 2, 3, 9).AllowMissing()), all))
	kit.OK(t, db.Apply(t.Context(), declare(a.ForKeyShare(1).NoWait(), b.ForNoKeyUpdate(1), b.ForNoKeyUpdate(2, 3).NoWait()), all))
	wantReports(t, r)
}

func TestAPlaceIsReportedOnce(t *testing.T) {
	t.Parallel()
	db := uowtest.RetryOnce(open(t, uowtest.NewDatabase(t, abc)))
	r := check(t, db)
	uowtest.CheckLocks(r, db)
	for range 3 {
		kit.OK(t, db.Do(t.Context(), declare(c.ForShare(1)), func(_ context.Context, tx *uow.Tx) error {
			for _, row := range []string{"b1", "b2", "b3"} {
				tx.Queue(bump(row))
			}
			tx.Queue(bump("a1"))
			return nil
		}))
	}
	wantReports(t, r, "changes a row of b", "changes a row of a")
}

func TestEachAttemptStartsWithNothing(t *testing.T) {
	t.Parallel()
	db := uowtest.RetryOnce(open(t, uowtest.NewDatabase(t, abc)))
	r := check(t, db)
	kit.OK(t, db.Do(t.Context(), declare(), func(ctx context.Context, tx *uow.Tx) error {
		return do(bump(fmt.Sprint("a", tx.Attempt())), bump("c1"))(ctx, tx)
	}))
	wantReports(t, r)
}

func TestAUnitThatFailsIsJudgedToo(t *testing.T) {
	t.Parallel()
	db := open(t, uowtest.NewDatabase(t, abc))
	r := check(t, db)
	kit.Code(t, db.Do(t.Context(), declare(), do(bump("b1"), bump("b2"), `SELECT 1 / 0`)), "22012")
	func() {
		defer func() { kit.Equal[any](t, "the panic", recover(), errUndo) }()
		_ = db.Do(t.Context(), declare(), do(bump("c1"), bump("c2"), func(context.Context, *uow.Tx) error { panic(errUndo) }))
	}()
	wantReports(t, r, "row of b", "row of c")
}

func TestAReportShowsNoValue(t *testing.T) {
	t.Parallel()
	db := open(t, uowtest.NewDatabase(t, `CREATE TABLE users (email text PRIMARY KEY, pin text); INSERT INTO users VALUES ('secret1'), ('secret2')`))
	r := check(t, db)
	users := lockorder.NewTable[string]("users", "email")
	kit.OK(t, db.Do(t.Context(), declare(users.ForNoKeyUpdate("secret1")), do(`UPDATE users SET pin = 'secret3'`)))
	wantReports(t, r, `NewTable[string]("users", "email")`)
	if reports, logs := r.End(); strings.Contains(fmt.Sprint(reports, logs), "secret") {
		t.Error(reports, logs)
	}
}

// A row's ctid changes while a unit waits for it, and a pooler moves each transaction to another session.
func TestCorrectUnitsThatContendAreNotReported(t *testing.T) {
	t.Parallel()
	dsn := uowtest.NewDatabase(t, abc)
	byCode := lockorder.By[string](b, "code")
	contend := func(t *testing.T, db *uow.DB) {
		kit.Exec(t, db.Pool(), refill)
		r := check(t, db)
		kit.OK(t, errors.Join(kit.Parallel(6, func(i int) (err error) {
			for n := 0; n < 10 && err == nil; n++ {
				switch (i + n) % 3 {
				case 0:
					err = db.Do(t.Context(), declare(b.ForNoKeyUpdate(1, 2)), do(bump("b2"), bump("b1")))
				case 1:
					err = db.Apply(t.Context(), declare(byCode.ForNoKeyUpdate("code1", "code2")), uow.SQL(bump("b1")), uow.SQL(bump("b2")))
				default:
					err = db.Do(t.Context(), declare(), do(b.ForNoKeyUpdate(2), bump("b2"), b.ForNoKeyUpdate(1), bump("b1")))
				}
			}
			return err
		})...))
		kit.Equal(t, "updates", kit.One[int](t, db.Pool(), `SELECT sum(n) FROM b`), 120)
		kit.OK(t, db.Do(t.Context(), declare(), do(bump("c1"), bump("c2"))))
		wantReports(t, r, "changes a row of c")
	}
	t.Run("directly", func(t *testing.T) { contend(t, open(t, dsn)) })
	t.Run("behind PgBouncer", func(t *testing.T) {
		contend(t, open(t, pgtest.PgBouncer(t, dsn), func(c *pgxpool.Config) { c.ConnConfig.DefaultQueryExecMode = pgx.QueryExecModeExec }))
	})
}
