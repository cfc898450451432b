package uowsql_test

import (
	"context"
	"database/sql"
	"errors"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/uow"
	"github.com/pguow/pguow/uowsql"
)

func TestAnIdleConnectionHoldsNoneOfThePools(t *testing.T) {
	f := newFixture(t, uow.Config{})
	ctx := t.Context()
	wantHeld := func(when string, n int32) {
		t.Helper()
		kit.Equal(t, "connections "+when, f.db.Pool().Stat().AcquiredConns(), n)
	}
	f.note(ctx, f.sql, "alone")
	f.text(ctx, f.sql, "SELECT 1")
	f.exec(ctx, f.sql, "VACUUM notes")
	stmt, err := f.sql.PrepareContext(ctx, noteSQL)
	kit.OK(t, err)
	defer stmt.Close()
	kit.Equal(t, "idle", f.sql.Stats().Idle, 1)
	wantHeld("when idle", 0)

	conn, err := f.sql.Conn(ctx)
	kit.OK(t, err)
	f.exec(ctx, conn, "BEGIN")
	f.note(ctx, conn, "never committed")
	kit.OK(t, conn.PingContext(ctx))
	wantHeld("under a *sql.Conn", 1)
	kit.OK(t, conn.Close())
	wantHeld("after it", 0)

	short, cancel := context.WithCancel(ctx)
	f.note(ctx, f.begin(short), "cancelled")
	cancel()
	f.note(ctx, f.sql, "waits for that rollback")
	f.wantNotes("alone", "waits for that rollback")
}

func TestAConnNeverChangesItsSession(t *testing.T) {
	f := newFixture(t, uow.Config{})
	conn, err := f.sql.Conn(t.Context())
	kit.OK(t, err)
	defer conn.Close()
	f.exec(t.Context(), conn, "SELECT pg_advisory_lock(1)")
	f.proxy.CutAll()
	for range 2 {
		if exec(t.Context(), conn, noteSQL, "without the lock") == nil {
			t.Error("a statement ran after the session was lost")
		}
	}
}

func TestATxFromOutsideIsRefusedInACallback(t *testing.T) {
	t.Parallel()
	db, err := uow.New(pgtest.Pool(t, pgtest.NewDatabase(t, schema), 2), uow.Config{})
	kit.OK(t, err)
	opened := uowsql.OpenDB(db)
	defer opened.Close()
	sqlTx, err := opened.BeginTx(t.Context(), nil)
	kit.OK(t, err)
	kit.Is(t, db.Do(t.Context(), uow.Options{}, func(ctx context.Context, _ *uow.Tx) error { return exec(ctx, sqlTx, noteSQL, "a") }), uow.ErrNested)
	kit.OK(t, sqlTx.Rollback())
}

type tenantKey struct{}

var errNoTenant = errors.New("no tenant")

func withTenant(ctx context.Context, tenant string) context.Context {
	return context.WithValue(ctx, tenantKey{}, tenant)
}

func tenantSettings(ctx context.Context) (map[string]string, error) {
	tenant, ok := ctx.Value(tenantKey{}).(string)
	if !ok {
		return nil, errNoTenant
	}
	return map[string]string{"search_path": tenant}, nil
}

func TestSettingsAreInForceEverywhere(t *testing.T) {
	t.Parallel()
	// A statement that was prepared for a would round b's price.
	dsn := pgtest.NewDatabase(t, `CREATE SCHEMA a; CREATE TABLE a.prices (price int); CREATE SCHEMA b; CREATE TABLE b.prices (price numeric)`)
	const insert, take = "INSERT INTO prices VALUES ($1)", "DELETE FROM prices RETURNING price"
	kit.EachMode(t, func(t *testing.T, mode pgx.QueryExecMode) {
		f := fixtureOn(t, dsn, uow.Config{Settings: tenantSettings}, mode)
		for _, c := range []struct{ tenant, price string }{{"a", "12"}, {"b", "12.5"}} {
			use := func(ctx context.Context, q queries) {
				f.exec(ctx, q, insert, c.price)
				kit.Equal(t, "price", f.text(ctx, q, take), c.price)
				stmt, err := q.PrepareContext(ctx, insert)
				kit.OK(t, err)
				defer stmt.Close()
				kit.OK(t, errorOf(stmt.ExecContext(ctx, c.price)))
				kit.Equal(t, "price", f.text(ctx, q, take), c.price)
			}
			ctx := withTenant(t.Context(), c.tenant)
			use(ctx, f.sql)
			sqlTx := f.begin(ctx)
			use(t.Context(), sqlTx)
			kit.OK(t, sqlTx.Commit())
			kit.OK(t, f.db.Do(ctx, uow.Options{}, func(ctx context.Context, _ *uow.Tx) error { use(ctx, f.sql); return nil }))
			kit.Says(t, exec(ctx, f.sql, "BEGIN; DELETE FROM prices; COMMIT"), "without Config.Settings")
		}
		if trips := f.proxy.RoundTrips(); mode == pgx.QueryExecModeCacheStatement {
			kit.Is(t, f.sql.QueryRowContext(withTenant(t.Context(), "a"), take).Scan(new(int)), sql.ErrNoRows)
			kit.Equal(t, "round trips of a known query", f.proxy.RoundTrips()-trips, 1)
		}
		kit.Equal(t, "the session's path", kit.One[string](t, f.db.Pool(), "SHOW search_path"), `"$user", public`)
		kit.Equal(t, "rows left", kit.One[int](t, f.outside, "SELECT count(*) FROM a.prices FULL JOIN b.prices USING (price)"), 0)
		kit.Is(t, exec(t.Context(), f.sql, "SELECT 1"), errNoTenant)
		kit.Is(t, errorOf(f.sql.BeginTx(t.Context(), nil)), errNoTenant)
		kit.OK(t, f.sql.PingContext(t.Context()))
	})
}

func TestRowsLeftOpenUnderSettingsHoldNoLocks(t *testing.T) {
	f := newFixture(t, uow.Config{Settings: tenantSettings})
	rows, err := f.sql.QueryContext(withTenant(t.Context(), "public"), noteSQL+" RETURNING n::numeric", "committed")
	kit.OK(t, err)
	defer rows.Close()
	f.wantNotes("committed")
	kit.Equal(t, "a row", rows.Next(), true)
	kit.OK(t, rows.Err())
}
