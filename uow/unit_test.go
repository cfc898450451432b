package uow_test

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
	"github.com/pguow/pguow/uowtest"
)

var errOwn = errors.New("the caller's own")

func TestARetryableErrorRetriesHoweverTheCallbackTreatsIt(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 1, uow.Config{Retry: retry.Policy{Also: func(err error) bool { return failure.Code(err) == "23505" }}})
	kit.Exec(t, f.outside, `CREATE TABLE late (code text);
		CREATE FUNCTION late() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN PERFORM raise(NEW.code); RETURN NULL; END $$;
		CREATE CONSTRAINT TRIGGER late AFTER INSERT ON late INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION late()`)
	for _, code := range []string{"40P01", "55P03", "40001", "23505"} {
		raise := func(ctx context.Context, tx *uow.Tx) error { return errorOf(tx.Exec(ctx, raiseSQL, code)) }
		after := func(treat func(error) error) callback {
			return func(ctx context.Context, tx *uow.Tx) error { return treat(raise(ctx, tx)) }
		}
		for name, fail := range map[string]callback{
			"returned":  raise,
			"wrapped":   after(func(err error) error { return fmt.Errorf("paying: %w", err) }),
			"joined":    after(func(err error) error { return errors.Join(errOwn, err) }),
			"flattened": after(func(err error) error { return errors.New(err.Error()) }),
			"dropped":   after(func(error) error { return nil }),
			"queued":    func(_ context.Context, tx *uow.Tx) error { tx.Queue(raiseSQL, code); return nil },
			"at COMMIT": func(_ context.Context, tx *uow.Tx) error { tx.Queue("INSERT INTO late VALUES ($1)", code); return nil },
			"in rows left open": func(ctx context.Context, tx *uow.Tx) error {
				return errorOf(tx.Query(ctx, "SELECT CASE WHEN n > 1 THEN raise($1)::text END FROM generate_series(1, 2) n", code))
			},
			"in a batch": func(ctx context.Context, tx *uow.Tx) error {
				var b pgx.Batch
				b.Queue(raiseSQL, code)
				_ = tx.SendBatch(ctx, &b).Close()
				return errOwn
			},
			"before commit": func(_ context.Context, tx *uow.Tx) error { tx.BeforeCommit(raise); return nil },
			"in tx.Do": func(ctx context.Context, tx *uow.Tx) error {
				if err := tx.Do(ctx, plain, after(func(error) error { return nil })); code == "23505" {
					return err // the savepoint contains what only Also would retry
				}
				return nil
			},
		} {
			t.Run(code+" "+name, func(t *testing.T) {
				var levels, hooks []string
				result, err := uow.Value(t.Context(), f, uow.Options{Isolation: pgx.RepeatableRead}, func(ctx context.Context, tx *uow.Tx) (int, error) {
					attempt := fmt.Sprint(tx.Attempt())
					tx.Queue(noteSQL, attempt)
					tx.AfterCommit(func(context.Context) error { hooks = append(hooks, "commit "+attempt); return nil })
					tx.AfterRollback(func(context.Context, error) error { hooks = append(hooks, "rollback "+attempt); return nil })
					if levels = append(levels, kit.One[string](t, tx, "SHOW transaction_isolation")); tx.Attempt() == 1 {
						return 1, fail(ctx, tx)
					}
					return tx.Attempt(), nil
				})
				kit.OK(t, err)
				kit.Equal(t, "result", result, 2)
				kit.Equal(t, "hooks", hooks, []string{"commit 2"})
				kit.Equal(t, "isolation", levels, []string{"repeatable read", "repeatable read"})
				f.wantNotes("2")
			})
		}
	}
}

func TestARejectedStatementFailsTheUnit(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 1, uow.Config{})
	run := func(then callback) error {
		result, err := uow.Value(t.Context(), f, plain, func(ctx context.Context, tx *uow.Tx) (int, error) {
			kit.Equal(t, "attempt", tx.Attempt(), 1)
			tx.Queue(noteSQL, "twice")
			kit.Code(t, errorOf(tx.Exec(ctx, noteSQL, "twice")), "23505")
			return 7, then(ctx, tx)
		})
		kit.Equal(t, "result", result, 0)
		f.wantNotes()
		return err
	}
	kit.Code(t, run(noting("after")), "23505")
	kit.Equal(t, "a domain error", run(func(context.Context, *uow.Tx) error { return errOwn }), errOwn)
	kit.Code(t, run(func(ctx context.Context, tx *uow.Tx) error {
		_, err := tx.Exec(ctx, "SELECT")
		kit.Code(t, err, "25P02")
		return fmt.Errorf("later: %w", err)
	}), "23505")

	kit.OK(t, f.do(func(ctx context.Context, tx *uow.Tx) error { // what the server never rejected fails nothing
		kit.Is(t, tx.QueryRow(ctx, "SELECT 1 WHERE false").Scan(new(int)), pgx.ErrNoRows)
		kit.Says(t, tx.QueryRow(ctx, "SELECT 'word'").Scan(new(int)), "scan")
		return noting("fine")(ctx, tx)
	}))
	f.wantNotes("fine")
}

func TestNothingIsHeldDuringADelayAndTheCauseSurvivesIt(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 1, uow.Config{})
	ctx, cancel := context.WithCancel(t.Context())
	failing, cause := make(chan struct{}), error(nil)
	unit := uow.Options{Locks: lockorder.Set{accounts.ForUpdate(1)}, Retry: &retry.Policy{InitialInterval: time.Hour, MaxElapsed: -1}}
	done := kit.Go(func() error {
		return f.Do(ctx, unit, func(ctx context.Context, tx *uow.Tx) error {
			defer close(failing)
			tx.AfterRollback(func(_ context.Context, err error) error { cause = err; return nil })
			return errorOf(tx.Exec(ctx, raiseSQL, "40001"))
		})
	})
	<-failing
	kit.OK(t, f.Do(t.Context(), unit, noting("meanwhile")))
	cancel()
	kit.Is(t, done(), context.Canceled)
	kit.Code(t, done(), "40001")
	kit.Equal(t, "the hook's cause", cause, done())
}

func TestNoSettingOutlivesItsTransaction(t *testing.T) {
	t.Parallel()
	const settings = `SELECT concat_ws(' ', current_setting('lock_timeout'), current_setting('idle_in_transaction_session_timeout'),
		current_setting('transaction_isolation'), current_setting('transaction_read_only'), current_setting('application_name'))`
	kit.EachMode(t, func(t *testing.T, mode pgx.QueryExecMode) {
		f := newFixture(t, 1, uow.Config{}, inMode(mode))
		before := kit.One[string](t, f.Pool(), settings)
		for want, o := range map[string]uow.Options{
			"5s 1min read committed off uow:a": {Name: "a"},
			"1ms 1min serializable on uow:b":   {Name: "b", LockTimeout: time.Nanosecond, Isolation: pgx.Serializable, ReadOnly: true},
			"0 1min read committed off uow:c":  {Name: "c", LockTimeout: -1},
		} {
			for _, outcome := range []error{nil, errOwn} {
				_, err := uow.Run(t.Context(), f, o, uow.Work[int, int]{
					Read: func(ctx context.Context, q uow.Reader) (int, error) { return uow.Get[int](ctx, q, "SELECT 1") },
					Write: func(ctx context.Context, tx *uow.Tx, _ int) (int, error) {
						for _, inner := range []error{nil, errOwn} {
							kit.Equal(t, "inner", tx.Do(ctx, uow.Options{LockTimeout: time.Hour, ReadOnly: true}, func(context.Context, *uow.Tx) error {
								kit.Says(t, errors.New(kit.One[string](t, tx, settings)), "1h 1min", " on ")
								return inner
							}), inner)
							kit.Equal(t, "in the unit", kit.One[string](t, tx, settings), want)
						}
						return 0, outcome
					},
				})
				kit.Equal(t, "outcome", err, outcome)
				kit.Equal(t, "afterwards", kit.One[string](t, f.Pool(), settings), before)
			}
		}
	})
}

func TestAPanicOrGoexitRollsBackAndGoesOn(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 1, uow.Config{})
	backend := f.backend()
	for want, leave := range map[any]func(){"boom": func() { panic("boom") }, nil: runtime.Goexit} {
		recovered, rolledBack := make(chan any), false
		go func() {
			defer func() { recovered <- recover() }()
			t.Error("Do returned ", f.do(func(ctx context.Context, tx *uow.Tx) error {
				tx.AfterRollback(func(context.Context, error) error { rolledBack = true; return nil })
				tx.Queue(noteSQL, "lost")
				return tx.Do(ctx, plain, func(ctx context.Context, tx *uow.Tx) error {
					_, _ = tx.Query(ctx, "SELECT generate_series(1, 1000)")
					leave()
					return nil
				})
			}))
		}()
		kit.Equal(t, "recovered", <-recovered, want)
		kit.Equal(t, "the rollback hook ran", rolledBack, true)
		kit.Equal(t, "the connection", f.backend(), backend)
		f.wantNotes()
	}
}

func TestHooksRunAfterTheConnectionIsBack(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 1, uow.Config{})
	kit.OK(t, errors.Join(kit.Parallel(25, func(i int) error {
		return errorOf(uow.Run(t.Context(), f, plain, uow.Work[int64, int]{
			Read: func(ctx context.Context, q uow.Reader) (int64, error) {
				return uow.Get[int64](ctx, q, "SELECT $1::int + 1", i)
			},
			Locks: func(id int64) lockorder.Set { return lockorder.Set{accounts.ForUpdate(id)} },
			Write: func(_ context.Context, tx *uow.Tx, id int64) (int, error) {
				tx.AfterCommit(func(ctx context.Context) error { return f.Do(ctx, plain, noting(fmt.Sprint(id))) })
				return 0, nil
			},
		}))
	})...))
	kit.Equal(t, "notes by hooks", kit.One[int](t, f.outside, "WITH gone AS (DELETE FROM notes RETURNING 1) SELECT count(*) FROM gone"), 25)

	ctx, cancel := context.WithCancel(t.Context())
	kit.Equal(t, "error", f.Do(ctx, plain, func(_ context.Context, tx *uow.Tx) error {
		tx.Queue(noteSQL, "lost")
		tx.AfterRollback(func(ctx context.Context, cause error) error { return f.Do(ctx, plain, noting("audit: "+cause.Error())) })
		cancel()
		return errOwn
	}), errOwn)
	f.wantNotes("audit: the caller's own")
}

func TestAFailingHookChangesNothing(t *testing.T) {
	t.Parallel()
	var reported []error
	log, logger := newLogbook()
	for _, cfg := range []uow.Config{{OnHookError: func(_ context.Context, err error) { reported = append(reported, err) }}, {Logger: logger}} {
		cfg.HookTimeout = time.Millisecond
		f := newFixture(t, 1, cfg)
		kit.OK(t, f.do(func(ctx context.Context, tx *uow.Tx) error {
			tx.AfterCommit(func(context.Context) error { panic("boom") })
			tx.AfterCommit(func(ctx context.Context) error { <-ctx.Done(); return ctx.Err() })
			return noting("once")(ctx, tx)
		}))
		f.wantNotes("once")
	}
	kit.Says(t, errors.Join(reported...), "boom", "deadline exceeded")
	kit.Says(t, log, "hook failed", "unit_test.go", "boom", "deadline exceeded")
}

func TestBeforeCommitRunsInOrderUnderTheCallbacksRules(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 2, uow.Config{})
	kit.OK(t, f.do(func(ctx context.Context, tx *uow.Tx) error {
		tx.BeforeCommit(func(ctx context.Context, tx *uow.Tx) error {
			kit.Is(t, f.Pool().Ping(context.Background()), uow.ErrNested)
			tx.BeforeCommit(noting("registered last"))
			return noting("first")(ctx, tx)
		})
		for _, outcome := range []error{errOwn, nil} {
			_ = tx.Do(ctx, plain, func(_ context.Context, tx *uow.Tx) error {
				tx.BeforeCommit(noting(fmt.Sprint("inner ", outcome)))
				return outcome
			})
		}
		return noting("callback")(ctx, tx)
	}))
	f.wantNotes("callback", "first", "inner <nil>", "registered last")
	kit.Equal(t, "error", f.do(func(ctx context.Context, tx *uow.Tx) error {
		tx.BeforeCommit(func(context.Context, *uow.Tx) error { return errOwn })
		tx.BeforeCommit(unreachable(t))
		return noting("lost")(ctx, tx)
	}), errOwn)
	f.wantNotes()
}

func TestBatchesCommitBesideLiveTraffic(t *testing.T) {
	t.Parallel()
	f := fixtureOn(t, pgtest.NewDatabase(t, "CREATE TABLE big AS SELECT id, false AS done FROM generate_series(1, 20000) id"), 1, uow.Config{})
	ctx, cancel := context.WithCancel(t.Context())
	batches := 0
	next := func(ctx context.Context, tx *uow.Tx) (int64, error) {
		tag, err := tx.Exec(ctx, "UPDATE big SET done = true WHERE id IN (SELECT id FROM big WHERE NOT done LIMIT 1000)")
		kit.Equal(t, "rows that others can lock", kit.One[int64](t, f.outside, "SELECT count(*) FROM (SELECT FROM big FOR UPDATE SKIP LOCKED) free"), 20000-tag.RowsAffected())
		if batches++; batches == 4 {
			cancel()
		}
		return tag.RowsAffected(), err
	}
	total, err := uow.Batches(ctx, f.DB, plain, next)
	kit.Is(t, err, context.Canceled)
	kit.Equal(t, "reported and committed", []int64{total, kit.One[int64](t, f.outside, "SELECT count(*) FROM big WHERE done")}, []int64{3000, 3000})
	total, err = uow.Batches(t.Context(), f.DB, plain, next)
	kit.OK(t, err)
	kit.Equal(t, "the rest", total, 17000)
	kit.Says(t, errorOf(uow.Batches(t.Context(), f.DB, plain, func(context.Context, *uow.Tx) (int64, error) { return -1, nil })), "reported -1 rows")
}

func TestRetryOnceExposesACallbackThatIsNotSafeToRepeat(t *testing.T) {
	t.Parallel()
	db := uowtest.RetryOnce(uowtest.Open(t, bankSchema, uow.Config{Retry: noRetries}))
	var calls, hooks int
	kit.OK(t, db.Do(t.Context(), plain, func(ctx context.Context, tx *uow.Tx) error {
		calls++
		tx.AfterCommit(func(context.Context) error { hooks++; return nil })
		return errorOf(tx.Exec(ctx, noteSQL, "once"))
	}))
	kit.Equal(t, "calls, hooks, rows", []int{calls, hooks, kit.One[int](t, db.Pool(), "SELECT count(*) FROM notes")}, []int{2, 1, 1})
}
