package uow_test

import (
	"context"
	"fmt"
	"os/exec"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/internal/testenv/wireproxy"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/optimistic"
	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
)

// poolerOfStatements returns a DSN on which a prepared statement outlives pgx's attempt to replace it.
func poolerOfStatements(t *testing.T, dsn string) string {
	version, err := exec.Command(pgtest.Need(t, "pgbouncer"), "--version").Output()
	kit.OK(t, err)
	var major, minor int
	if _, err := fmt.Sscanf(string(version), "PgBouncer %d.%d", &major, &minor); err != nil || major == 1 && minor < 24 {
		t.Skipf("PgBouncer %d.%d does not keep prepared statements by default: put 1.24 or later on PATH", major, minor)
	}
	return pgtest.PgBouncer(t, dsn)
}

func TestMigrationsBehindAPgBouncerThatKeepsStatements(t *testing.T) {
	t.Parallel()
	dsn := pgtest.NewDatabase(t, "CREATE TABLE migrated (id bigint PRIMARY KEY, n int, version int); INSERT INTO migrated VALUES (1, 7, 0)")
	db := openInMode(t, poolerOfStatements(t, dsn), pgx.QueryExecModeCacheStatement, 1, uow.Config{Retry: retry.Policy{MaxAttempts: 3}})
	table, outside := lockorder.NewTable[int64]("migrated", "id"), pgtest.Pool(t, dsn, 1)
	attempts := func(into any) (n int) {
		t.Helper()
		kit.OK(t, db.Do(t.Context(), uow.Options{Locks: lockorder.Set{table.ForUpdate(1).Into(into)}}, func(_ context.Context, tx *uow.Tx) error {
			n = tx.Attempt()
			return nil
		}))
		return n
	}
	type stored struct{ ID, N, Version int }
	get := func() error {
		return retry.Do(t.Context(), retry.Policy{MaxAttempts: 2}, func(ctx context.Context) error {
			_, err := optimistic.NewTable[stored](table).Get(ctx, db.Pool(), 1)
			return err
		})
	}
	star := func() error {
		return retry.Do(t.Context(), retry.Policy{MaxAttempts: 3}, func(ctx context.Context) error {
			_, err := uow.Select[map[string]any](ctx, db.Pool(), "SELECT * FROM migrated")
			return err
		})
	}
	var row stored
	var ahead struct{ N, Extra int }
	var whole []map[string]any
	attempts(&row)
	attempts(&ahead)
	attempts(&whole)
	kit.OK(t, star())

	kit.Exec(t, outside, "ALTER TABLE migrated ADD extra int DEFAULT 5")
	kit.Code(t, star(), "0A000") // plain SQL stays broken
	kit.Equal(t, "attempts after ADD COLUMN", attempts(&row), 1)
	attempts(&ahead)
	attempts(&whole)
	kit.Equal(t, "the new column", []any{ahead.Extra, whole[0]["extra"]}, []any{5, int32(5)})

	kit.OK(t, get())
	kit.Exec(t, outside, "ALTER TABLE migrated ALTER n TYPE bigint")
	kit.OK(t, get())
	attempts(&row)
	kit.Equal(t, "row", row, stored{1, 7, 0})
}

func TestPgBouncerLosesTheServerInsideTheAnswerToALock(t *testing.T) {
	t.Parallel()
	proxy, err := wireproxy.Start(pgtest.NewDatabase(t, "CREATE TABLE many AS SELECT id::bigint, id AS n FROM generate_series(1, 100) id"))
	kit.OK(t, err)
	t.Cleanup(proxy.Close)
	// In this mode integers come in binary, so any bytes pass for one.
	db := openInMode(t, pgtest.PgBouncer(t, proxy.DSN()), pgx.QueryExecModeCacheDescribe, 1, uow.Config{})
	var rows []struct{ ID, N int }
	lock := lockorder.NewTable[int64]("many", "id").ForUpdate(memberIDs(1, 100)...)
	for _, c := range []struct {
		lock     lockorder.Lock
		rowBytes int
	}{{lock, 19}, {lock.Into(&rows), 47}} {
		attempts := func() (n int) {
			kit.OK(t, db.Do(t.Context(), uow.Options{Locks: lockorder.Set{c.lock}}, func(_ context.Context, tx *uow.Tx) error {
				n = tx.Attempt()
				return nil
			}))
			return n
		}
		attempts()
		for offset := range c.rowBytes {
			proxy.CutAfter(false, 1100+offset)
			kit.Equal(t, fmt.Sprint("retried after a cut at ", offset), attempts() > 1, true)
		}
	}
	kit.Equal(t, "rows", len(rows), 100)
}
