package uow_test

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
)

func TestTheCallersOwnNoWaitIsAnAnswer(t *testing.T) {
	cfg := threeTries
	cfg.LockTimeout = 10 * time.Millisecond
	inEveryMode(t, cfg, func(t *testing.T, f *fixture) {
		defer kit.Hold(t, f.dsn, "SELECT FROM accounts WHERE id = 1 FOR UPDATE; UPDATE accounts SET balance = 1 WHERE id = 2")()
		want := func(what string, fn callback, attempts int, target error) {
			f.t.Helper()
			n, err := f.counted(plain, fn)
			kit.Is(f.t, err, target)
			kit.Equal(f.t, what+": attempts", n, attempts)
		}
		for name, sql := range map[string]string{
			"a locked row":   "SELECT FROM accounts WHERE id = 1 FOR KEY SHARE NOWAIT",
			"an updated row": "SELECT FROM accounts WHERE id = 2 FOR UPDATE NOWAIT",
			"a table":        "LOCK accounts NOWAIT",
			"in a function":  "DO $$ BEGIN PERFORM FROM accounts FOR SHARE NOWAIT; END $$",
		} {
			f.coldAndWarm(name, func(*testing.T) {
				try := executing(sql)
				want("its own error", replacing(errOwn, try), 1, errOwn)
				want("its own error, joined", asInner(uow.Options{Join: true}, replacing(errOwn, try)), 1, errOwn)
				want("handled", inTurn(replacing(nil, asInner(plain, try)), noting("went on")), 1, nil)
				f.wantNotes("went on")
				want("passed through", asInner(plain, try), 3, retry.ErrExhausted)
			})
		}
		wait := executing("SELECT FROM accounts WHERE id = 1 FOR UPDATE")
		want("a timeout, replaced", replacing(errOwn, wait), 3, retry.ErrExhausted)
		want("a timeout, handled", replacing(nil, asInner(plain, wait)), 3, retry.ErrExhausted)
	})
}

func TestAClientsErrorInABatchHidesNoneOfTheServers(t *testing.T) {
	inEveryMode(t, threeTries, func(t *testing.T, f *fixture) {
		var number int
		for name, first := range map[string]func(*pgx.Batch){
			"no rows": func(b *pgx.Batch) {
				b.Queue("SELECT 1 WHERE false").QueryRow(func(row pgx.Row) error { return row.Scan(&number) })
			},
			"a bad scan": func(b *pgx.Batch) {
				b.Queue("VALUES ('x'), ('y')").QueryRow(func(row pgx.Row) error { return row.Scan(&number) })
			},
			"its own error under open rows": func(b *pgx.Batch) {
				b.Queue("TABLE accounts").Query(func(rows pgx.Rows) error { rows.Next(); return errOwn })
			},
			"its own error, with nothing read": func(b *pgx.Batch) {
				b.Queue("SELECT 1").Fn = func(pgx.BatchResults) error { return errOwn }
			},
		} {
			f.coldAndWarm(name, func(t *testing.T) {
				sent := 0
				send := func(ctx context.Context, q uow.Reader) error {
					var b pgx.Batch
					first(&b)
					b.Queue("SELECT 2").QueryRow(func(pgx.Row) error { return errors.New("a callback ran after an error") })
					b.Queue(raiseSQL, "40001")
					sent++
					return q.SendBatch(ctx, &b).Close()
				}
				kit.Code(t, f.do(func(ctx context.Context, tx *uow.Tx) error { return send(ctx, tx) }), "40001")
				kit.Code(t, reading(t.Context(), f, send), "40001")
				kit.Equal(t, "attempts of both", sent, 6)
			})
		}
		kit.OK(t, f.do(func(ctx context.Context, tx *uow.Tx) error {
			var b pgx.Batch
			b.Queue("SELECT 1 WHERE false").QueryRow(func(row pgx.Row) error { return row.Scan(&number) })
			b.Queue(noteSQL, "kept")
			kit.Is(t, tx.SendBatch(ctx, &b).Close(), pgx.ErrNoRows)
			return nil
		}))
		f.wantNotes("kept")
	})
}

func TestATransactionTimeoutFailsOnce(t *testing.T) {
	t.Parallel()
	dsn := pgtest.NewDatabase(t, bankSchema)
	if kit.One[int](t, pgtest.Pool(t, dsn, 1), "SELECT current_setting('server_version_num')::int") < 17_0000 {
		t.Skip("transaction_timeout came with PostgreSQL 17")
	}
	const armSQL, sleepSQL = `SELECT set_config('transaction_timeout', '30ms', true)`, `SELECT pg_sleep(60)`
	kit.EachMode(t, func(t *testing.T, mode pgx.QueryExecMode) {
		f := fixtureOn(t, dsn, 1, threeTries, inMode(mode), func(c *pgxpool.Config) { c.ConnConfig.RuntimeParams["application_name"] = "timed" })
		idle := func(context.Context, *uow.Tx) error {
			kit.Exec(t, f.outside, `DO $$ BEGIN WHILE EXISTS (SELECT FROM pg_stat_activity WHERE datname = current_database() AND application_name LIKE 'timed%')
				LOOP PERFORM pg_sleep(0.005), pg_stat_clear_snapshot(); END LOOP; END $$`)
			return nil
		}
		for name, fn := range map[string]callback{
			"in a statement":     executing(sleepSQL),
			"in a savepoint":     replacing(nil, asInner(plain, executing(sleepSQL))),
			"in the queue":       queueing(sleepSQL),
			"before a statement": inTurn(idle, executing(noteSQL, "b")),
			"before COMMIT":      idle,
		} {
			attempts, err := f.counted(plain, inTurn(noting("a"), executing(armSQL), fn))
			kit.Code(t, err, "25P04")
			kit.Equal(t, name+": attempts", attempts, 1)
			kit.Equal(t, name+": reason", retry.Classify(err), retry.None)
		}
		err := f.Apply(t.Context(), plain, uow.SQL(noteSQL, "a"), uow.SQL(armSQL), uow.SQL(sleepSQL))
		kit.Code(t, err, "25P04")
		kit.Equal(t, "Apply: reason", retry.Classify(err), retry.None)
		f.wantNotes()
	})
}

func TestAnotherDatabasesUnknownCommitIsThisOnesRollback(t *testing.T) {
	t.Parallel()
	f, other := newFixture(t, 1, threeTries), newFixture(t, 1, uow.Config{})
	doubtful := func(ctx context.Context, _ *uow.Tx) error {
		return fmt.Errorf("billing: %w", other.Do(ctx, plain, func(ctx context.Context, tx *uow.Tx) error {
			return errorOf(tx.Pgx().Conn().Exec(ctx, "COMMIT"))
		}))
	}
	for name, fn := range map[string]callback{
		"returned": doubtful, "from a savepoint": asInner(plain, doubtful), "joined": replacing(nil, asInner(uow.Options{Join: true}, doubtful)),
	} {
		var ran hookTrace
		attempts, err := f.counted(plain, inTurn(executing(noteSQL, "a"), ran.register("a"), fn))
		kit.Is(t, err, uow.ErrCommitUnknown)
		kit.Equal(t, name+": attempts", attempts, 1)
		kit.Equal(t, name+": hooks", ran, hookTrace{"a rolled back", "a ended: unknown"})
		f.wantNotes()
	}
	var ran hookTrace
	kit.OK(t, f.do(inTurn(replacing(nil, asInner(plain, executing(noteSQL, "undone"), doubtful)), noting("a"), ran.register("a"))))
	kit.Equal(t, "handled: hooks", ran, hookTrace{"a committed", "a ended: <nil>"})
	f.wantNotes("a")
}
