package uowsql_test

import (
	"context"
	"database/sql"
	"testing"

	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/uow"
)

func TestStatementsShareTheUnitsFate(t *testing.T) {
	f := newFixture(t, uow.Config{})
	stmt, err := f.sql.PrepareContext(t.Context(), noteSQL)
	kit.OK(t, err)
	defer stmt.Close()
	write := func(result error) error {
		return f.do(func(ctx context.Context, tx *uow.Tx) error {
			tx.Queue(noteSQL, "queued")
			f.note(ctx, f.sql, "direct")
			tx.Queue(noteSQL, "queued too")
			kit.Equal(t, "count", f.text(ctx, f.sql, "SELECT count(*) FROM notes"), "3")
			kit.OK(t, errorOf(stmt.ExecContext(ctx, "prepared")))
			kit.OK(t, f.sql.PingContext(ctx))
			tx.AfterCommit(func(ctx context.Context) error { return exec(ctx, f.sql, noteSQL, "hook") })
			if tx.Attempt() == 1 {
				kit.Code(t, exec(ctx, f.sql, raiseSQL, "40001"), "40001")
				return nil
			}
			return result
		})
	}
	kit.Is(t, write(errMine), errMine)
	f.wantNotes()
	kit.OK(t, write(nil))
	f.wantNotes("queued", "direct", "queued too", "prepared", "hook")
}

func TestNothingLeavesTheUnitSilently(t *testing.T) {
	f := newFixture(t, uow.Config{})
	var kept context.Context
	kit.OK(t, f.do(func(ctx context.Context, _ *uow.Tx) error {
		kept = ctx
		err := exec(t.Context(), f.sql, noteSQL, "foreign")
		kit.Is(t, err, uow.ErrNested)
		kit.Says(t, err, "fixture_test.go", "the callback's context")
		kit.Is(t, errorOf(f.sql.BeginTx(t.Context(), nil)), uow.ErrNested)
		kit.Is(t, errorOf(f.sql.PrepareContext(t.Context(), noteSQL)), uow.ErrNested)
		kit.Is(t, f.sql.PingContext(t.Context()), uow.ErrNested)
		return kit.Go(func() error { return exec(ctx, f.sql, noteSQL, "another goroutine") })()
	}))
	kit.Is(t, exec(kept, f.sql, noteSQL, "late"), uow.ErrTxDone)
	f.wantNotes("another goroutine")

	for _, control := range []string{"COMMIT", "BEGIN", "SAVEPOINT a; COMMIT"} {
		kit.Says(t, f.do(func(ctx context.Context, _ *uow.Tx) error {
			f.note(ctx, f.sql, "before")
			_ = exec(ctx, f.sql, control)
			return nil
		}), "transaction control")
	}
	f.wantNotes()
}

func TestHandlesKeptPastTheirUnit(t *testing.T) {
	f := newFixture(t, uow.Config{})
	var (
		sqlTx       *sql.Tx
		bound, free *sql.Stmt
		rows        *sql.Rows
	)
	kit.Says(t, f.do(func(ctx context.Context, _ *uow.Tx) (err error) {
		free, err = f.sql.PrepareContext(ctx, noteSQL)
		kit.OK(t, err)
		sqlTx = f.begin(ctx)
		f.note(ctx, sqlTx, "never committed")
		bound = sqlTx.StmtContext(ctx, free)
		rows, err = f.sql.QueryContext(ctx, "SELECT generate_series(1, 10000)")
		return err
	}), "*sql.Tx was left open")
	defer free.Close()

	kit.OK(t, f.do(func(ctx context.Context, _ *uow.Tx) error {
		f.note(ctx, f.sql, "next")
		trips := f.proxy.RoundTrips()
		kit.Equal(t, "Next", rows.Next(), false)
		kit.Is(t, rows.Err(), uow.ErrTxDone)
		kit.Is(t, exec(ctx, sqlTx, noteSQL, "late"), uow.ErrTxDone)
		kit.Is(t, exec(ctx, sqlTx, "SAVEPOINT late"), uow.ErrTxDone)
		kit.Is(t, errorOf(bound.ExecContext(ctx, "late")), uow.ErrTxDone)
		kit.Is(t, sqlTx.Rollback(), uow.ErrTxDone)
		kit.Equal(t, "round trips", f.proxy.RoundTrips(), trips)
		return errorOf(free.ExecContext(ctx, "a statement of the DB is for any unit"))
	}))
	f.wantNotes("next", "a statement of the DB is for any unit")
}

func TestAStatementUnderOpenRowsIsRefused(t *testing.T) {
	f := newFixture(t, uow.Config{})
	kit.OK(t, f.do(func(ctx context.Context, _ *uow.Tx) error {
		rows, err := f.sql.QueryContext(ctx, "SELECT generate_series(1, 2)")
		kit.OK(t, err)
		kit.Is(t, exec(ctx, f.sql, noteSQL, "under"), uow.ErrTxBusy)
		kit.OK(t, rows.Close())
		return exec(ctx, f.sql, noteSQL, "after")
	}))
	f.wantNotes("after")
}

func TestReadRunsThroughTheReader(t *testing.T) {
	f := newFixture(t, uow.Config{})
	got, err := uow.Run(t.Context(), f.db, uow.Options{Settings: map[string]string{"app.tenant": "7"}}, uow.Work[string, string]{
		Read: func(ctx context.Context, _ uow.Reader) (string, error) {
			kit.Code(t, exec(ctx, f.sql, noteSQL, "read"), "25006")
			kit.Says(t, errorOf(f.sql.BeginTx(ctx, &sql.TxOptions{Isolation: sql.LevelRepeatableRead})), "one snapshot")
			sqlTx := f.begin(ctx)
			f.exec(ctx, sqlTx, "SAVEPOINT a")
			kit.Code(t, exec(t.Context(), sqlTx, noteSQL, "read"), "25006")
			return f.text(ctx, sqlTx, "SELECT current_setting('app.tenant')"), sqlTx.Commit()
		},
		Write: func(_ context.Context, _ *uow.Tx, tenant string) (string, error) { return tenant, nil },
	})
	kit.OK(t, err)
	kit.Equal(t, "tenant", got, "7")
	f.wantNotes()
}

func TestAnORMsWriteCostsOneRoundTrip(t *testing.T) {
	f := newFixture(t, uow.Config{})
	var trips int64
	for range 2 { // the first fills pgx's cache
		trips = f.proxy.RoundTrips()
		kit.OK(t, f.do(func(ctx context.Context, _ *uow.Tx) error {
			for range 3 {
				sqlTx := f.begin(ctx)
				f.text(ctx, sqlTx, "INSERT INTO notes DEFAULT VALUES RETURNING n")
				kit.OK(t, sqlTx.Commit())
			}
			return nil
		}))
	}
	kit.Equal(t, "round trips, with COMMIT", f.proxy.RoundTrips()-trips, 4)
}
