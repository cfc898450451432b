package uow_test

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/uow"
)

// eachMethod sends sql in every way that a Reader has, and returns the errors.
func eachMethod(ctx context.Context, q uow.Reader, sql string) []error {
	var b pgx.Batch
	b.Queue(sql)
	return []error{
		errorOf(q.Exec(ctx, sql)),
		errorOf(uow.Select[int](ctx, q, sql)),
		q.QueryRow(ctx, sql).Scan(new(int)),
		q.SendBatch(ctx, &b).Close(),
	}
}

func copyNote(ctx context.Context, q uow.Reader) error {
	return errorOf(q.CopyFrom(ctx, pgx.Identifier{"notes"}, []string{"text"}, pgx.CopyFromRows([][]any{{"copied"}})))
}

func wantRefused(t *testing.T, q uow.Reader, target error) {
	t.Helper()
	for _, err := range append(eachMethod(t.Context(), q, "INSERT INTO notes (text) VALUES ('refused') RETURNING n"), copyNote(t.Context(), q)) {
		kit.Is(t, err, target)
	}
}

func TestAHandleEndsWithItsFunction(t *testing.T) {
	t.Parallel()
	log, logger := newLogbook()
	f, ctx := newFixture(t, 1, uow.Config{Logger: logger}), t.Context()
	var reader uow.Reader
	var kept *uow.Tx
	var open []pgx.Rows
	leaveOpen := func(q uow.Reader) error {
		rows, err := q.Query(ctx, "SELECT generate_series(1, 5000)")
		open = append(open, rows)
		return err
	}
	kit.OK(t, errorOf(uow.Run(ctx, f, plain, uow.Work[int, int]{
		Read:  func(_ context.Context, q uow.Reader) (int, error) { reader = q; return 0, leaveOpen(q) },
		Write: func(_ context.Context, tx *uow.Tx, _ int) (int, error) { kept = tx; return 0, leaveOpen(tx) },
	})))
	wantRefused(t, reader, uow.ErrTxDone)
	wantRefused(t, kept, uow.ErrTxDone)
	kit.Is(t, kept.Lock(ctx, accounts.ForUpdate(1)), uow.ErrTxDone)
	kit.Is(t, kept.Do(ctx, plain, unreachable(t)), uow.ErrTxDone)
	for _, rows := range open {
		kit.Equal(t, "Next", rows.Next(), false)
		kit.Is(t, rows.Err(), uow.ErrTxDone)
	}
	kept.Queue(noteSQL, "late")
	kept.AfterCommit(func(context.Context) error { return nil })
	kit.Says(t, log, "Queue after", "AfterCommit after", "misuse_test.go")
	kit.OK(t, f.do(noting("next")))
	f.wantNotes("next")
}

func TestAStatementUnderOpenResultsIsBusy(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 2, uow.Config{})
	try := func(ctx context.Context, q uow.Reader) error {
		rows, _ := q.Query(ctx, "SELECT generate_series(1, 3)")
		wantRefused(t, q, uow.ErrTxBusy)
		numbers, err := pgx.CollectRows(rows, pgx.RowTo[int])
		kit.Equal(t, "the open rows", numbers, []int{1, 2, 3})

		var b pgx.Batch
		b.Queue("SELECT 1")
		b.Queue("SELECT 2")
		results := q.SendBatch(ctx, &b)
		wantRefused(t, q, uow.ErrTxBusy)
		var n int
		err = errors.Join(err, errorOf(results.Exec()), results.QueryRow().Scan(&n), results.Close())
		kit.Equal(t, "the open batch", n, 2)
		return errors.Join(append(eachMethod(ctx, q, "SELECT 1"), err)...)
	}
	kit.OK(t, reading(t.Context(), f, try))
	kit.OK(t, f.do(func(ctx context.Context, tx *uow.Tx) error { return try(ctx, tx) }))
	f.wantNotes()
}

func TestTwoGoroutinesGetErrTxBusyAndNoRace(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 1, uow.Config{})
	kit.OK(t, f.do(func(ctx context.Context, tx *uow.Tx) error {
		release := kit.Hold(t, f.dsn, "LOCK accounts")
		slow := kit.Go(func() error { return errorOf(tx.Exec(ctx, addSQL, 1, 1)) })
		pgtest.WaitBlocked(t, f.dsn, 1)
		wantRefused(t, tx, uow.ErrTxBusy)
		release()
		return slow()
	}))

	var written atomic.Int64
	kit.OK(t, f.do(func(ctx context.Context, tx *uow.Tx) error {
		return errors.Join(kit.Parallel(8, func(worker int) error {
			for i := range 50 {
				tx.Queue(noteSQL, fmt.Sprint("queued ", worker, i))
				tx.AfterCommit(func(context.Context) error { written.Add(1); return nil })
				if _, err := uow.Get[int](ctx, tx, noteSQL+" RETURNING n", fmt.Sprint(worker, i)); err == nil {
					written.Add(1)
				} else if !errors.Is(err, uow.ErrTxBusy) {
					return err
				}
			}
			return nil
		})...)
	}))
	kit.Equal(t, "rows", kit.One[int64](t, f.outside, "SELECT count(*) FROM notes"), written.Load())
}

func TestANilHookFailsTheUnit(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 1, uow.Config{})
	for name, register := range map[string]func(*uow.Tx){
		"BeforeCommit":  func(tx *uow.Tx) { tx.BeforeCommit(nil) },
		"AfterCommit":   func(tx *uow.Tx) { tx.AfterCommit(nil) },
		"AfterRollback": func(tx *uow.Tx) { tx.AfterRollback(nil) },
	} {
		kit.Says(t, f.do(func(ctx context.Context, tx *uow.Tx) error {
			register(tx)
			return noting("lost")(ctx, tx)
		}), name+" at misuse_test.go", "is nil")
	}
	f.wantNotes()
}

func TestTransactionControlIsRefusedBeforeItIsSent(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 1, uow.Config{})
	const sql = "SELECT 1; /* sly */ commit"
	for i, send := range []callback{
		func(ctx context.Context, tx *uow.Tx) error { return errors.Join(eachMethod(ctx, tx, sql)...) },
		func(ctx context.Context, tx *uow.Tx) error { return errors.Join(eachMethod(ctx, tx.Pgx(), sql)...) },
		func(ctx context.Context, tx *uow.Tx) error { return errorOf(tx.Pgx().Prepare(ctx, "sly", "COMMIT")) },
		func(_ context.Context, tx *uow.Tx) error { tx.Queue(sql); return nil },
	} {
		kit.Says(t, f.do(func(ctx context.Context, tx *uow.Tx) error {
			kit.OK(t, errorOf(tx.Exec(ctx, noteSQL, fmt.Sprint(i))))
			_ = send(ctx, tx)
			return nil
		}), "transaction control is refused")
	}
	kit.OK(t, reading(t.Context(), f, func(ctx context.Context, q uow.Reader) error {
		for _, err := range eachMethod(ctx, q, "COMMIT; INSERT INTO notes (text) VALUES ('escaped')") {
			kit.Says(t, err, "transaction control is refused")
		}
		return nil
	}))
	f.wantNotes()
}

func TestTransactionControlThatSlipsThroughIsUnknown(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 1, uow.Config{}, func(c *pgxpool.Config) {
		c.AfterConnect = func(ctx context.Context, conn *pgx.Conn) error {
			return errorOf(conn.Prepare(ctx, "sly", "COMMIT AND CHAIN"))
		}
	})
	raw := func(sql string) callback {
		return func(ctx context.Context, tx *uow.Tx) error { return errorOf(tx.Pgx().Conn().Exec(ctx, sql)) }
	}
	for name, escape := range map[string]callback{
		"COMMIT":          raw("COMMIT"),
		"COMMIT; BEGIN":   raw("COMMIT; BEGIN"),
		"a prepared name": func(ctx context.Context, tx *uow.Tx) error { return errorOf(tx.Exec(ctx, "sly")) },
		"in tx.Do":        func(ctx context.Context, tx *uow.Tx) error { return tx.Do(ctx, plain, raw("COMMIT")) },
	} {
		for _, outcome := range []error{nil, errOwn} {
			t.Run(fmt.Sprint(name, " then ", outcome), func(t *testing.T) {
				kit.Is(t, f.do(func(ctx context.Context, tx *uow.Tx) error {
					tx.AfterCommit(func(context.Context) error { t.Error("a hook ran"); return nil })
					tx.AfterRollback(func(context.Context, error) error { t.Error("a hook ran"); return nil })
					kit.OK(t, errorOf(tx.Exec(ctx, noteSQL, "half")))
					_ = escape(ctx, tx)
					tx.Queue(noteSQL, "other half")
					return outcome
				}), uow.ErrCommitUnknown)
				f.wantNotes("half")
			})
		}
	}
}

func TestWritesAfterAStrayRollbackAreUnknownAndNotRepeated(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 1, uow.Config{})
	for _, then := range []string{"SELECT", "BEGIN"} {
		for _, outcome := range []error{nil, errOwn, &pgconn.PgError{Code: "40001"}} {
			kit.Is(t, f.do(func(ctx context.Context, tx *uow.Tx) error {
				rows, err := tx.Query(ctx, "SELECT")
				kit.OK(t, err)
				rows.Close()
				for _, sql := range []string{"ROLLBACK", "INSERT INTO notes (text) VALUES ('stray')", then} {
					kit.OK(t, errorOf(rows.Conn().Exec(ctx, sql)))
				}
				return outcome
			}), uow.ErrCommitUnknown)
			f.wantNotes("stray")
		}
	}
	kit.Is(t, f.do(func(_ context.Context, tx *uow.Tx) error { tx.Pgx().Conn(); return errOwn }), errOwn)
}

func TestRowsOutliveTheirUnitWithoutTheConnection(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 1, uow.Config{})
	var kept pgx.Rows
	var late func() error
	err := f.do(func(ctx context.Context, tx *uow.Tx) (err error) {
		kept, err = tx.Query(ctx, "SELECT 1 AS mine")
		late = kit.Go(func() error { kept.CommandTag(); return nil })
		return err
	})
	if !errors.Is(err, uow.ErrTxBusy) { // the goroutine may be caught in the act
		kit.OK(t, err)
	}
	kit.OK(t, late())
	kit.One[int](t, f.Pool(), "SELECT 2 AS theirs")
	kit.Equal(t, "column", kept.FieldDescriptions()[0].Name, "mine")
	kit.Equal(t, "connection", kept.Conn(), nil)
}
