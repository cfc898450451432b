package uowsql_test

import (
	"context"
	"database/sql"
	"fmt"
	"log/slog"
	"strconv"
	"testing"

	"github.com/jackc/pgx/v5"
	"pgregory.net/rapid"

	"github.com/pguow/pguow/internal/failure"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/uow"
)

func TestBeginTxIsASavepoint(t *testing.T) {
	f := newFixture(t, uow.Config{})
	var hooks []string
	kit.OK(t, f.do(func(ctx context.Context, tx *uow.Tx) error {
		write := func(text string) *sql.Tx {
			sqlTx := f.begin(ctx)
			f.note(t.Context(), sqlTx, text) // a *sql.Tx needs no context to find its unit
			tx.Queue(noteSQL, text+", queued")
			tx.AfterCommit(func(context.Context) error { hooks = append(hooks, text); return nil })
			return sqlTx
		}
		kit.OK(t, write("kept").Commit())
		kit.OK(t, write("undone").Rollback())

		failed := write("failed")
		kit.Code(t, exec(ctx, failed, noteSQL, "kept"), "23505")
		kit.Is(t, failed.Commit(), pgx.ErrTxCommitRollback)

		outer := write("outer")
		kit.OK(t, write("inner").Commit())
		kit.OK(t, outer.Rollback())
		return exec(ctx, f.sql, noteSQL, "last")
	}))
	f.wantNotes("kept", "kept, queued", "last")
	kit.Equal(t, "hooks", hooks, []string{"kept"})
}

func TestARollbackDoesNotSwallowARestart(t *testing.T) {
	f := newFixture(t, uow.Config{})
	kit.OK(t, f.do(func(ctx context.Context, tx *uow.Tx) error {
		f.note(ctx, f.sql, strconv.Itoa(tx.Attempt()))
		sqlTx := f.begin(ctx)
		if tx.Attempt() > 1 {
			return sqlTx.Commit()
		}
		f.exec(ctx, sqlTx, "SAVEPOINT a")
		_ = exec(ctx, sqlTx, raiseSQL, "40001")
		_ = exec(ctx, sqlTx, "ROLLBACK TO a")
		_ = sqlTx.Rollback()
		return nil
	}))
	f.wantNotes("2")
}

// Any script leaves the same rows and errors in a unit as in a plain transaction, and the hooks agree with the rows.
func TestSavepointStatementsMeanWhatTheyDoToTheServer(t *testing.T) {
	f := newFixture(t, uow.Config{})
	steps := rapid.SampledFrom([]string{
		"write", "write", "queue", "SELECT 1/0", "SAVEPOINT a", "savepoint A;", `SAVEPOINT "A"`, "SAVEPOINT b", "RELEASE a", "RELEASE SAVEPOINT b",
		"ROLLBACK TO a", "ROLLBACK TO a", `ROLLBACK WORK TO SAVEPOINT "A"`, "/* orm */ ROLLBACK TO SAVEPOINT b",
	})
	kit.Property(t, func(r *rapid.T) {
		script := append([]string{"SAVEPOINT z", "write", "SAVEPOINT a", "SAVEPOINT b"}, rapid.SliceOfN(steps, 1, 12).Draw(r, "script")...)
		var hooks []string
		run := func(ctx context.Context, q queries, tx *uow.Tx) (codes []string) {
			for i, step := range script {
				var args []any
				text := strconv.Itoa(i)
				if step == "write" || step == "queue" {
					if tx != nil {
						tx.AfterCommit(func(context.Context) error { hooks = append(hooks, text); return nil })
					}
					if step == "queue" && tx != nil {
						tx.Queue(noteSQL, text)
						continue
					}
					if args = []any{text}; step == "queue" {
						_ = exec(ctx, q, noteSQL, text)
						continue
					}
					step = noteSQL
				}
				codes = append(codes, failure.Code(exec(ctx, q, step, args...)))
			}
			return codes
		}
		plain := f.begin(t.Context())
		want := fmt.Sprint(run(t.Context(), plain, nil), plain.Commit() == nil)
		notes := kit.One[[]string](t, f.outside, "WITH gone AS (DELETE FROM notes RETURNING *) SELECT array_agg(text ORDER BY n) FROM gone")
		var codes []string
		err := f.do(func(ctx context.Context, tx *uow.Tx) error { codes = run(ctx, f.sql, tx); return nil })
		if got := fmt.Sprint(codes, err == nil, hooks); got != fmt.Sprint(want, " ", notes) {
			r.Errorf("got %s (%v), want %s %v", got, err, want, notes)
		}
		f.wantNotes(notes...)
	})
}

func TestSavepointsThatAreNeverReleasedHaveNoLimit(t *testing.T) {
	f := newFixture(t, uow.Config{Logger: slog.New(slog.DiscardHandler)})
	kit.OK(t, f.do(func(ctx context.Context, tx *uow.Tx) error {
		for i := range 100 {
			f.exec(ctx, f.sql, fmt.Sprint("SAVEPOINT sp", i))
			f.note(ctx, f.sql, strconv.Itoa(i))
		}
		kit.OK(t, tx.Do(ctx, uow.Options{}, func(ctx context.Context, _ *uow.Tx) error { return f.begin(ctx).Commit() }))
		return exec(ctx, f.sql, "ROLLBACK TO sp2")
	}))
	f.wantNotes("0", "1")
}

func TestSavepointsStayInTheirScope(t *testing.T) {
	f := newFixture(t, uow.Config{})
	inner := func(ctx context.Context, tx *uow.Tx, fn func(context.Context) error) error {
		return tx.Do(ctx, uow.Options{}, func(ctx context.Context, _ *uow.Tx) error { return fn(ctx) })
	}
	kit.OK(t, f.do(func(ctx context.Context, tx *uow.Tx) error {
		f.exec(ctx, f.sql, "SAVEPOINT a")
		f.note(ctx, f.sql, "kept")
		kit.Code(t, inner(ctx, tx, func(ctx context.Context) error { return exec(ctx, f.sql, "ROLLBACK TO a") }), "3B001")
		kit.Says(t, inner(ctx, tx, func(ctx context.Context) error { return exec(ctx, f.begin(ctx), noteSQL, "left open") }), "left open")

		f.exec(ctx, f.sql, "SAVEPOINT b")
		kit.OK(t, tx.Do(ctx, uow.Options{Join: true}, func(ctx context.Context, _ *uow.Tx) error {
			f.exec(ctx, f.sql, "SAVEPOINT b") // never released
			return exec(ctx, f.sql, noteSQL, "joined")
		}))
		f.exec(ctx, f.sql, "ROLLBACK TO b")

		first := f.begin(ctx)
		second := f.begin(ctx)
		f.note(ctx, second, "second")
		kit.Is(t, exec(ctx, first, noteSQL, "second could undo this"), uow.ErrTxBusy)
		kit.Is(t, exec(ctx, first, "SAVEPOINT b"), uow.ErrTxBusy)
		kit.Says(t, first.Commit(), "left open")
		kit.Is(t, second.Commit(), pgx.ErrTxClosed)
		return nil
	}))
	f.wantNotes("kept")

	kit.Is(t, f.do(func(ctx context.Context, tx *uow.Tx) error {
		sqlTx := f.begin(ctx)
		f.note(ctx, sqlTx, "its Rollback is refused")
		_ = inner(ctx, tx, func(context.Context) error { _ = sqlTx.Rollback(); return nil })
		return nil
	}), uow.ErrTxBusy)
	kit.Is(t, f.do(func(ctx context.Context, tx *uow.Tx) error {
		outer, err := tx.Pgx().Begin(ctx)
		kit.OK(t, err)
		sqlTx := f.begin(ctx)
		f.note(ctx, sqlTx, "its Rollback is too late")
		_, _ = outer.Commit(ctx), sqlTx.Rollback()
		return nil
	}), uow.ErrTxBusy)
	f.wantNotes()
}

func TestOptionsOfBeginTx(t *testing.T) {
	f := newFixture(t, uow.Config{})
	kit.OK(t, f.db.Do(t.Context(), uow.Options{Isolation: pgx.RepeatableRead}, func(ctx context.Context, _ *uow.Tx) error {
		kit.Says(t, errorOf(f.sql.BeginTx(ctx, &sql.TxOptions{Isolation: sql.LevelSerializable})), "serializable", "set Isolation on the outermost unit")
		kit.Says(t, errorOf(f.sql.BeginTx(ctx, &sql.TxOptions{Isolation: sql.LevelLinearizable})), "unsupported isolation")
		for _, end := range []func(*sql.Tx) error{(*sql.Tx).Commit, (*sql.Tx).Rollback} {
			sqlTx, err := f.sql.BeginTx(ctx, &sql.TxOptions{Isolation: sql.LevelReadCommitted, ReadOnly: true})
			kit.OK(t, err)
			kit.Equal(t, "mode", f.text(ctx, sqlTx, modeSQL), "repeatable read on")
			kit.OK(t, end(sqlTx))
		}
		return exec(ctx, f.sql, noteSQL, "writable again")
	}))
	f.wantNotes("writable again")

	sqlTx, err := f.sql.BeginTx(t.Context(), &sql.TxOptions{Isolation: sql.LevelSerializable, ReadOnly: true})
	kit.OK(t, err)
	kit.Equal(t, "mode outside", f.text(t.Context(), sqlTx, modeSQL), "serializable on")
	kit.OK(t, sqlTx.Commit())
}

const modeSQL = `SELECT current_setting('transaction_isolation') || ' ' || current_setting('transaction_read_only')`
