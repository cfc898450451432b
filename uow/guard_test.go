package uow_test

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"
	"golang.org/x/sync/errgroup"

	"github.com/pguow/pguow/internal/live"
	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/uow"
	"github.com/pguow/pguow/uowtest"
)

func callsDown(depth int, fn func() error) error {
	if depth == 0 {
		return fn()
	}
	return callsDown(depth-1, fn)
}

func TestEveryWayToASecondConnectionIsRefused(t *testing.T) {
	t.Parallel()
	db, other := uowtest.Open(t, bankSchema, uow.Config{}), newFixture(t, 1, uow.Config{})
	pool, background := db.Pool(), context.Background()
	twin, err := uow.New(pool, uow.Config{})
	kit.OK(t, err)
	sqlDB := stdlib.OpenDBFromPool(pool)
	defer sqlDB.Close()
	for name, second := range map[string]func(context.Context) error{
		"Do":                  func(ctx context.Context) error { return db.Do(ctx, plain, unreachable(t)) },
		"Run":                 func(ctx context.Context) error { return reading(ctx, db, nil) },
		"Apply":               func(ctx context.Context) error { return db.Apply(ctx, plain) },
		"another DB":          func(ctx context.Context) error { return twin.Do(ctx, plain, unreachable(t)) },
		"a repository":        func(ctx context.Context) error { return errorOf(versioned.Get(ctx, pool, 1)) },
		"Begin":               func(ctx context.Context) error { return errorOf(pool.Begin(ctx)) },
		"database/sql":        func(ctx context.Context) error { return errorOf(sqlDB.ExecContext(ctx, "SELECT")) },
		"its own pending row": func(ctx context.Context) error { return errorOf(pool.Exec(ctx, noteSQL, "pending")) },
		"another pool's unit": func(ctx context.Context) error {
			return other.Do(ctx, plain, func(ctx context.Context, _ *uow.Tx) error { return pool.Ping(ctx) })
		},
	} {
		for route, call := range map[string]func(context.Context) error{
			"the callback's context": second,
			"the outer context":      func(context.Context) error { return second(t.Context()) },
			"Background, deep down":  func(context.Context) error { return callsDown(2000, func() error { return second(background) }) },
			"an errgroup": func(ctx context.Context) error {
				group, ctx := errgroup.WithContext(context.WithoutCancel(ctx))
				group.Go(func() error { return second(ctx) })
				return group.Wait()
			},
		} {
			t.Run(name+" by "+route, func(t *testing.T) {
				err := db.Do(t.Context(), uow.Options{Name: "checkout"}, func(ctx context.Context, tx *uow.Tx) error {
					tx.Queue(noteSQL, "pending")
					return tx.Do(background, plain, func(ctx context.Context, _ *uow.Tx) error { return call(ctx) })
				})
				kit.Is(t, err, uow.ErrNested)
				kit.Says(t, err, `unit "checkout"`, "guard_test.go:", "use the Tx", "Read or AfterCommit")
			})
		}
	}
	kit.OK(t, db.Do(background, plain, func(ctx context.Context, _ *uow.Tx) error {
		_, _, line, _ := runtime.Caller(0)
		kit.Says(t, errorOf(sqlDB.ExecContext(ctx, "SELECT")), fmt.Sprint("connection at guard_test.go:", line+1))
		return nil
	}))
}

func TestTheGuardRefusesNothingElse(t *testing.T) {
	t.Parallel()
	f, other := newFixture(t, 4, uow.Config{}), newFixture(t, 4, uow.Config{})
	use := func(ctx context.Context) error { return errors.Join(f.Pool().Ping(ctx), f.Apply(ctx, plain)) }
	kit.OK(t, errors.Join(kit.Parallel(16, func(int) error {
		var kept context.Context
		var inHook error
		err := f.do(func(ctx context.Context, tx *uow.Tx) error {
			kept = ctx
			tx.AfterCommit(func(hookCtx context.Context) error { inHook = errors.Join(use(hookCtx), use(ctx)); return nil })
			return errors.Join(other.Pool().Ping(ctx), other.Apply(ctx, plain))
		})
		return errors.Join(err, inHook, use(kept), reading(kept, f, func(ctx context.Context, _ uow.Reader) error { return use(ctx) }))
	})...))
	kit.OK(t, f.do(func(context.Context, *uow.Tx) error {
		return kit.Go(func() error { return use(t.Context()) })() // as another request would
	}))
}

func TestNestedUnitsAreRefusedOnAnUnguardedPool(t *testing.T) {
	t.Parallel()
	pool := pgtest.Pool(t, pgtest.NewDatabase(t, ""), 2)
	db, err := uow.New(pool, uow.Config{})
	kit.OK(t, err)
	kit.OK(t, db.Do(t.Context(), plain, func(ctx context.Context, _ *uow.Tx) error {
		kit.Is(t, db.Do(context.Background(), plain, unreachable(t)), uow.ErrNested)
		kit.Is(t, kit.Go(func() error { return db.Apply(ctx, plain) })(), uow.ErrNested)
		return pool.Ping(ctx) // what Guard is for
	}))
	db.Close()
	kit.Is(t, db.Apply(t.Context(), plain), uow.ErrClosed)
	kit.OK(t, pool.Ping(t.Context()))
}

type countingTracer struct{ queries, acquires, refusals atomic.Int32 }

func (c *countingTracer) TraceQueryStart(ctx context.Context, _ *pgx.Conn, _ pgx.TraceQueryStartData) context.Context {
	c.queries.Add(1)
	return ctx
}

func (*countingTracer) TraceQueryEnd(context.Context, *pgx.Conn, pgx.TraceQueryEndData) {}

func (c *countingTracer) TraceAcquireStart(ctx context.Context, _ *pgxpool.Pool, _ pgxpool.TraceAcquireStartData) context.Context {
	return context.WithValue(ctx, c, c.acquires.Add(1))
}

func (c *countingTracer) TraceAcquireEnd(ctx context.Context, _ *pgxpool.Pool, data pgxpool.TraceAcquireEndData) {
	if ctx.Value(c) != nil && errors.Is(data.Err, uow.ErrNested) {
		c.refusals.Add(1)
	}
}

func TestGuardKeepsTheUsersTracer(t *testing.T) {
	t.Parallel()
	var tracer countingTracer
	f := newFixture(t, 2, uow.Config{}, func(c *pgxpool.Config) { c.ConnConfig.Tracer = &tracer }, uow.Guard) // and so guarded twice
	kit.OK(t, f.do(func(ctx context.Context, tx *uow.Tx) error {
		kit.Is(t, f.Pool().Ping(ctx), uow.ErrNested)
		return errorOf(tx.Exec(ctx, noteSQL, "traced"))
	}))
	kit.OK(t, f.Pool().Ping(t.Context()))
	kit.Equal(t, "queries, acquires, refusals", []int32{tracer.queries.Load(), tracer.acquires.Load(), tracer.refusals.Load()}, []int32{1, 3, 1})
	kit.Equal(t, "waiters left", live.Of(f.Pool()).Waiters.Load(), 0)
}

func TestAnExhaustedPoolListsItsHolders(t *testing.T) {
	t.Parallel()
	patient := newFixture(t, 2, uow.Config{})
	pool, ctx := patient.Pool(), t.Context()
	conn, err := pool.Acquire(ctx)
	kit.OK(t, err)
	defer conn.Release()
	kit.OK(t, patient.Do(ctx, uow.Options{Name: "report"}, func(context.Context, *uow.Tx) error {
		db, err := uow.New(pool, uow.Config{AcquireTimeout: 20 * time.Millisecond})
		for _, wait := range []func() error{
			func() error { return pool.Ping(ctx) },
			func() error { return db.Do(ctx, plain, unreachable(t)) },
			func() error {
				return reading(ctx, db, func(ctx context.Context, q uow.Reader) error { return errorOf(q.Exec(ctx, "SELECT")) })
			},
		} {
			err := kit.Go(wait)() // another goroutine with another context: the guard cannot see it
			kit.Is(t, err, uow.ErrPoolExhausted)
			kit.Says(t, err, "within 20ms; 2 of 2", `unit "report" in phase callback, for `, "direct use of the pool, for ")
			kit.Equal(t, "call sites", strings.Count(err.Error(), "at guard_test.go:"), 2)
		}
		short, cancel := context.WithTimeout(ctx, time.Millisecond)
		defer cancel()
		kit.Is(t, kit.Go(func() error { return patient.Do(short, plain, unreachable(t)) })(), context.DeadlineExceeded)
		return err
	}))
}

func TestASlowUnitIsLoggedOnceWhileItRuns(t *testing.T) {
	t.Parallel()
	log, logger := newLogbook()
	f := newFixture(t, 1, uow.Config{SlowAfter: time.Millisecond, Logger: logger})
	kit.OK(t, f.Do(t.Context(), uow.Options{Name: "slow"}, func(ctx context.Context, tx *uow.Tx) error {
		if tx.Attempt() == 1 {
			<-log.written
			return errorOf(tx.Exec(ctx, raiseSQL, "40001"))
		}
		return errorOf(tx.Exec(ctx, "SELECT pg_sleep(0.05)"))
	}))
	kit.Says(t, log, "level=WARN", "unit=slow", "site=guard_test.go:")
	kit.Equal(t, "later records", len(log.written), 0)
}

func TestCodeDeferredAroundAPanickingUnitMayUseThePool(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 2, uow.Config{})
	defer func() { kit.Equal(t, "panic", recover(), any("boom")) }()
	defer f.Close()
	defer func() {
		running, finish := make(chan struct{}), make(chan struct{})
		stranger := kit.Go(func() error {
			return f.do(func(context.Context, *uow.Tx) error { close(running); <-finish; return nil })
		})
		<-running
		_, direct := f.Pool().Exec(t.Context(), noteSQL, "direct")
		applied := f.Apply(t.Context(), plain, uow.SQL(noteSQL, "applied"))
		close(finish)
		kit.OK(t, errors.Join(direct, applied, stranger()))
		f.wantNotes("direct", "applied")
	}()
	_ = f.do(func(context.Context, *uow.Tx) error { panic("boom") })
}

func TestAHijackedConnectionIsNoHolder(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 1, uow.Config{AcquireTimeout: time.Second})
	listener, err := f.Pool().Acquire(t.Context())
	kit.OK(t, err)
	defer listener.Hijack().Close(t.Context())
	holder, err := f.Pool().Acquire(t.Context())
	kit.OK(t, err)
	defer holder.Release()
	err = f.Apply(t.Context(), plain)
	kit.Is(t, err, uow.ErrPoolExhausted)
	kit.Equal(t, "holders", strings.Count(err.Error(), "direct use"), 1)
}
