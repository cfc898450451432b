package uow_test

import (
	"context"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/internal/testenv/wireproxy"
	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
)

var threeTries = uow.Config{Retry: retry.Policy{MaxAttempts: 3, InitialInterval: 1}}

// inEveryMode runs test in each exec mode, on a pool of one. The modes share a database.
func inEveryMode(t *testing.T, cfg uow.Config, test func(*testing.T, *fixture)) {
	t.Parallel()
	dsn := pgtest.NewDatabase(t, bankSchema)
	kit.EachMode(t, func(t *testing.T, mode pgx.QueryExecMode) { test(t, fixtureOn(t, dsn, 1, cfg, inMode(mode))) })
}

// coldAndWarm runs test on a new connection, and once more on the same one.
func (f *fixture) coldAndWarm(name string, test func(*testing.T)) {
	parent := f.t
	defer func() { f.t = parent }()
	f.Pool().Reset()
	for _, cache := range []string{"cold", "warm"} {
		parent.Run(name+"/"+cache, func(t *testing.T) {
			f.t = t
			test(t)
		})
	}
}

// counted runs fn as a unit, and returns the number of its attempts too.
func (f *fixture) counted(o uow.Options, fn callback) (attempts int, err error) {
	err = f.Do(f.t.Context(), o, func(ctx context.Context, tx *uow.Tx) error {
		attempts++
		return fn(ctx, tx)
	})
	return attempts, err
}

func executing(sql string, args ...any) callback {
	return func(ctx context.Context, tx *uow.Tx) error { return errorOf(tx.Exec(ctx, sql, args...)) }
}

func queueing(sql string, args ...any) callback {
	return func(_ context.Context, tx *uow.Tx) error {
		tx.Queue(sql, args...)
		return nil
	}
}

func returning(err error) callback { return func(context.Context, *uow.Tx) error { return err } }

// inTurn runs fns until one fails.
func inTurn(fns ...callback) callback {
	return func(ctx context.Context, tx *uow.Tx) (err error) {
		for i := 0; err == nil && i < len(fns); i++ {
			err = fns[i](ctx, tx)
		}
		return err
	}
}

func asInner(o uow.Options, fns ...callback) callback {
	return func(ctx context.Context, tx *uow.Tx) error { return tx.Do(ctx, o, inTurn(fns...)) }
}

// replacing returns with in place of any error of fn's.
func replacing(with error, fn callback) callback {
	return func(ctx context.Context, tx *uow.Tx) error {
		if fn(ctx, tx) != nil {
			return with
		}
		return nil
	}
}

// proxiedFixture returns a fixture with one connection, which passes a proxy and is never pinged.
func proxiedFixture(t *testing.T, dsn string, cfg uow.Config, configure ...func(*pgxpool.Config)) (*fixture, *wireproxy.Proxy) {
	t.Helper()
	proxy, err := wireproxy.Start(dsn)
	kit.OK(t, err)
	t.Cleanup(proxy.Close)
	f := fixtureOn(t, proxy.DSN(), 1, cfg, append(configure, func(c *pgxpool.Config) {
		c.ShouldPing = func(context.Context, pgxpool.ShouldPingParams) bool { return false }
	})...)
	f.dsn, f.outside = dsn, pgtest.Pool(t, dsn, 2)
	return f, proxy
}
