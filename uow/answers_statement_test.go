package uow_test

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/testenv/pgserver"
	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/uow"
)

type explosiveRewriter struct{}

func (explosiveRewriter) RewriteQuery(context.Context, *pgx.Conn, string, []any) (string, []any, error) {
	panic("boom")
}

type explosiveScanner struct{}

func (*explosiveScanner) Scan(any) error { panic("boom") }

func TestReadOutlivesAPanicThatItRecoversFrom(t *testing.T) {
	inEveryMode(t, uow.Config{Retry: noRetries}, func(t *testing.T, f *fixture) {
		const sql = "SELECT $1::text"
		for name, explode := range map[string]func(context.Context, uow.Reader){
			"a Valuer in Exec":  func(ctx context.Context, q uow.Reader) { _, _ = q.Exec(ctx, sql, explosive{}) },
			"a Valuer in Query": func(ctx context.Context, q uow.Reader) { _, _ = q.Query(ctx, sql, explosive{}) },
			"a Valuer in a mode of its own": func(ctx context.Context, q uow.Reader) {
				_, _ = q.Query(ctx, sql, pgx.QueryExecModeExec, explosive{})
			},
			"a Valuer in a batch": func(ctx context.Context, q uow.Reader) {
				var b pgx.Batch
				b.Queue(sql, explosive{})
				q.SendBatch(ctx, &b)
			},
			"a rewriter": func(ctx context.Context, q uow.Reader) { _, _ = q.Exec(ctx, sql, explosiveRewriter{}) },
			"a Scanner":  func(ctx context.Context, q uow.Reader) { _ = q.QueryRow(ctx, sql, "a").Scan(&explosiveScanner{}) },
			"a batch's callback": func(ctx context.Context, q uow.Reader) {
				var b pgx.Batch
				b.Queue(sql, "a").QueryRow(func(pgx.Row) error { panic("boom") })
				_ = q.SendBatch(ctx, &b).Close()
			},
		} {
			f.coldAndWarm(name, func(t *testing.T) {
				kit.OK(t, reading(t.Context(), f, func(ctx context.Context, q uow.Reader) error {
					for range 2 { // the second time, Read ends next
						kit.Equal(t, "answer", kit.One[string](t, q, sql, "a"), "a")
						func() {
							defer func() { kit.Equal(t, "panic", recover(), any("boom")) }()
							explode(ctx, q)
						}()
					}
					return nil
				}))
				kit.Equal(t, "connections held", f.Pool().Stat().AcquiredConns(), 0)
			})
		}
	})
}

func TestAPreparedStatementMayBeNamedLikeTransactionControl(t *testing.T) {
	inEveryMode(t, uow.Config{}, func(t *testing.T, f *fixture) {
		for _, name := range []string{"release-hold", "commit.order", "begin:checkout", "end session", "abort/job", "rollback_fee", "savepoint",
			"start-transaction", "release hold now", "commit", "update stock", "lock"} {
			kit.OK(t, f.do(func(ctx context.Context, tx *uow.Tx) error { return errorOf(tx.Pgx().Prepare(ctx, name, noteSQL)) }))
			kit.OK(t, f.do(inTurn(executing(name, "a"), asInner(plain, executing(name, "b")))))
			f.wantNotes("a", "b")
		}
	})
}

func TestAStatementThatCannotBeSentBlamesNoOther(t *testing.T) {
	var params []string
	for i := range 1 << 16 {
		params = append(params, fmt.Sprint("$", i+1, "::int"))
	}
	hugeSQL, hugeArgs := "SELECT ARRAY["+strings.Join(params, ",")+"]", slices.Repeat([]any{1}, len(params))
	inEveryMode(t, threeTries, func(t *testing.T, f *fixture) {
		blamed := func(name, sql string, args ...any) {
			attempts, err := f.counted(plain, inTurn(noting("innocent"), executing(sql, args...)))
			if err == nil || strings.Contains(err.Error(), noteSQL) || attempts != 1 {
				f.t.Errorf("%s: got %.300v after %d attempts, want its own error at once", name, err, attempts)
			}
			_, err = f.counted(uow.Options{Locks: lockorder.Set{accounts.ForUpdate(1)}}, inTurn(noting("innocent"), queueing(sql, args...), noting("also")))
			kit.Says(f.t, err, "`"+sql[:min(len(sql), 20)])
			f.wantNotes()
		}
		f.coldAndWarm("", func(*testing.T) {
			blamed("a bad argument", "SELECT $1::int", make(chan int))
			blamed("too few arguments", "SELECT $1::int, $2::int", 1)
			blamed("too many", "SELECT $1::int", 1, 2)
		})
		if f.Pool().Config().ConnConfig.DefaultQueryExecMode != pgx.QueryExecModeSimpleProtocol { // which has no limit
			blamed("65,536 arguments", hugeSQL, hugeArgs...)
		}
	})
}

func TestAFullLockTableNamesItsLimit(t *testing.T) {
	t.Parallel()
	server := pgtest.Server(t, pgserver.Options{Settings: map[string]string{"max_locks_per_transaction": "10", "max_connections": "10"}})
	f, ctx := fixtureOn(t, server.DSN(), 1, threeTries), t.Context()
	// The table borrows whatever shared memory is spare, so this session takes that first.
	kit.Exec(t, f.outside, `DO $$ DECLARE n int := 0; BEGIN LOOP n := n + 1; PERFORM pg_advisory_lock(0, n); END LOOP;
		EXCEPTION WHEN out_of_memory THEN PERFORM pg_advisory_unlock(0, i) FROM generate_series(1, 200) i; END $$`)
	keys := make([]int64, 1000)
	for i := range keys {
		keys[i] = int64(i)
	}
	many := uow.Options{Locks: lockorder.Set{lockorder.AdvisoryID(keys...)}}
	for _, err := range []error{
		f.Do(ctx, many, unreachable(t)), f.Apply(ctx, many), f.do(asInner(many, unreachable(t))),
		f.do(queueing("SELECT pg_advisory_xact_lock(generate_series(1, 1000))")),
	} {
		kit.Code(t, err, "53200")
		kit.Equal(t, "mentions", strings.Count(fmt.Sprint(err), "max_locks_per_transaction"), 1)
	}
}

func TestATracerThatDisplacesTheGuardIsLoggedOnce(t *testing.T) {
	t.Parallel()
	dsn := pgtest.NewDatabase(t, "")
	trace := func(c *pgxpool.Config) { c.ConnConfig.Tracer = &countingTracer{} }
	for want, configure := range [][2]func(*pgxpool.Config){{trace, uow.Guard}, {uow.Guard, trace}} {
		pool := kit.Pool(t, dsn, func(c *pgxpool.Config) { configure[0](c); configure[1](c) })
		log, logger := newLogbook()
		for range 2 {
			db, err := uow.New(pool, uow.Config{Logger: logger})
			kit.OK(t, err)
			db.Close()
		}
		kit.Equal(t, "records", len(log.written), want)
		if want > 0 {
			kit.Says(t, log, "unguarded", "uow.Guard", "tracer")
		}
	}
}
