package faults

import (
	"context"
	"errors"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/testenv/pgserver"
	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
)

func TestUnitsOnAReplica(t *testing.T) {
	t.Parallel()
	primary := pgtest.Server(t, pgserver.Options{})
	r := newRig(t, setup{server: primary})
	replica := newReplica(t, primary)
	readPool := kit.Pool(t, strings.Replace(r.dsn, primary.Addr(), replica.Addr(), 1), func(c *pgxpool.Config) {
		c.MaxConns = 1
		uow.Guard(c)
	})
	db, err := uow.New(r.db.Pool(), uow.Config{ReadPool: readPool, Retry: retry.Policy{MaxAttempts: 1}})
	must(t, err)
	defer db.Close()

	type callback = func(context.Context, *uow.Tx) error
	there := uow.Options{ReadOnly: true, Replica: true}
	// want checks on which servers the callback ran, and that only its last run had its hook called.
	want := func(t *testing.T, o uow.Options, fn callback, result error, servers string) {
		t.Helper()
		var ran []string
		hooks := 0
		err := db.Do(t.Context(), o, func(ctx context.Context, tx *uow.Tx) error {
			tx.AfterEnd(func(context.Context, error) error { hooks++; return nil })
			server, err := uow.Get[string](ctx, db.Ambient(), `SELECT CASE WHEN pg_is_in_recovery() THEN 'replica' ELSE 'primary' END`)
			if err != nil {
				return err
			}
			ran = append(ran, server)
			return fn(ctx, tx)
		})
		kit.Is(t, err, result)
		kit.Equal(t, "servers", strings.Join(ran, " "), servers)
		kit.Equal(t, "hooks", hooks, 1)
	}
	nothing := func(context.Context, *uow.Tx) error { return nil }
	mine := errors.New("not found")
	lock := lockorder.Advisory("report", "daily")

	t.Run("it runs there only if asked", func(t *testing.T) {
		report := uow.Options{ReadOnly: true, Replica: true, Isolation: pgx.RepeatableRead}
		want(t, report, nothing, nil, "replica")
		want(t, uow.Options{ReadOnly: true}, nothing, nil, "primary")
		kit.Says(t, db.Do(t.Context(), uow.Options{Replica: true}, nothing), "set ReadOnly")
	})
	t.Run("a failure there is tried on the primary", func(t *testing.T) {
		want(t, there, func(context.Context, *uow.Tx) error { return mine }, mine, "replica primary")
		want(t, uow.Options{ReadOnly: true, Replica: true, Isolation: pgx.Serializable}, nothing, nil, "primary")
	})
	t.Run("but not one that owes nothing to the server", func(t *testing.T) {
		calls := 0
		kit.Is(t, db.Do(t.Context(), there, func(context.Context, *uow.Tx) error { calls++; return mine }), mine)
		kit.Equal(t, "calls", calls, 1)
	})
	t.Run("locks are taken on the primary", func(t *testing.T) {
		want(t, uow.Options{ReadOnly: true, Replica: true, Locks: lockorder.Set{lock}}, nothing, nil, "primary")
		want(t, there, func(ctx context.Context, tx *uow.Tx) error {
			_ = tx.Do(ctx, uow.Options{Locks: lockorder.Set{lock}}, nothing)
			return nil
		}, nil, "replica primary")
	})
	t.Run("both pools are guarded", func(t *testing.T) {
		want(t, there, func(ctx context.Context, _ *uow.Tx) error {
			kit.Is(t, readPool.Ping(t.Context()), uow.ErrNested)
			kit.Is(t, kit.Go(func() error { return readPool.Ping(ctx) })(), uow.ErrNested)
			kit.Is(t, db.Do(ctx, there, nothing), uow.ErrNested)
			return nil
		}, nil, "replica")
	})
	t.Run("a replica that is down fails no unit", func(t *testing.T) {
		must(t, replica.Shutdown(t.Context()))
		want(t, there, nothing, nil, "primary") // on a dead connection
		want(t, there, func(_ context.Context, tx *uow.Tx) error {
			kit.Equal(t, "attempt", tx.Attempt(), 1)
			return nil
		}, nil, "primary")
	})
}
