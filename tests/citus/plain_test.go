package citus

import (
	"context"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/testenv/pgtest"
	. "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/internal/testenv/wireproxy"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
)

func TestPlainPostgreSQLIsAskedOnce(t *testing.T) {
	r := onPlain(t, uow.Config{}, accountsSchema)
	proxy, err := wireproxy.Start(r.dsn)
	OK(t, err)
	t.Cleanup(proxy.Close)
	var asked atomic.Int64
	proxy.Inject(wireproxy.Fault{Match: func(sql string) bool {
		if strings.Contains(sql, "citus") {
			asked.Add(1)
		}
		return false
	}})
	pool := pgtest.Pool(t, proxy.DSN(), 1)
	db, err := uow.New(pool, quiet(uow.Config{}))
	OK(t, err)
	for range 3 {
		OK(t, transfer(t.Context(), db, 1, 2))
		OK(t, pgx.BeginFunc(t.Context(), pool, func(tx pgx.Tx) error { return lockorder.Acquire(t.Context(), tx, accounts.ForUpdate(1, 2)) }))
		pool.Reset()
	}
	Equal(t, "statements about Citus", asked.Load(), 1)
}

func TestAServerThatLacksOurFunctionsIsRefused(t *testing.T) {
	for name, damage := range map[string]string{
		"no function": `ALTER FUNCTION pg_catalog.pg_current_xact_id RENAME TO gone`,
		"not supported": `ALTER FUNCTION pg_catalog.pg_stat_get_bgwriter_stat_reset_time RENAME TO gone;
			CREATE FUNCTION pg_catalog.pg_stat_get_bgwriter_stat_reset_time() RETURNS timestamptz LANGUAGE plpgsql AS 'BEGIN RAISE feature_not_supported; END'`,
	} {
		t.Run(name, func(t *testing.T) {
			r := onPlain(t, uow.Config{}, accountsSchema, damage)
			r.eachMode(uow.Config{}, func(t *testing.T, db *uow.DB) {
				lazy := db.Do(t.Context(), uow.Options{}, func(ctx context.Context, tx *uow.Tx) error {
					_, err := tx.Exec(ctx, addSQL, 1, 1)
					return err
				})
				for _, err := range []error{lazy, transfer(t.Context(), db, 1, 2), apply(t.Context(), db, 1, 2)} {
					Says(t, err, "this server lacks what pguow needs", "PostgreSQL 15")
					Equal(t, "reason to retry", retry.Classify(err), retry.None)
				}
			})
			Equal(t, "balance", r.balance(1), 100)
		})
	}
}
