package uow_test

import (
	"context"
	"database/sql/driver"
	"errors"
	"testing"

	"github.com/jackc/pgx/v5"

	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/uow"
)

// noteByEachMethod writes a note of that name by each of the five methods.
func noteByEachMethod(ctx context.Context, q uow.Reader) []error {
	var batch pgx.Batch
	batch.Queue(noteSQL, "batch")
	return []error{
		errorOf(q.Exec(ctx, noteSQL, "exec")),
		errorOf(uow.Select[int](ctx, q, noteSQL+" RETURNING n", "query")),
		q.QueryRow(ctx, noteSQL+" RETURNING n", "row").Scan(new(int)),
		q.SendBatch(ctx, &batch).Close(),
		errorOf(q.CopyFrom(ctx, pgx.Identifier{"notes"}, []string{"text"}, pgx.CopyFromRows([][]any{{"copy"}}))),
	}
}

var methodNotes = []string{"exec", "query", "row", "batch", "copy"}

func TestAmbientFollowsItsContext(t *testing.T) {
	f := newFixture(t, 1, uow.Config{})
	ambient, failed := f.Ambient(), errors.New("failed")
	write := func(ctx context.Context) error { return errors.Join(noteByEachMethod(ctx, ambient)...) }
	refused := func(ctx context.Context, want error) {
		t.Helper()
		for _, err := range append(noteByEachMethod(ctx, ambient), ambient.Do(ctx, plain, unreachable(t))) {
			kit.Is(t, err, want)
		}
	}

	kit.OK(t, write(t.Context()))
	f.wantNotes(methodNotes...)

	var first context.Context
	kit.Is(t, ambient.Do(t.Context(), plain, func(ctx context.Context, tx *uow.Tx) error {
		if tx.Attempt() == 1 {
			first = ctx
			return errorOf(ambient.Exec(ctx, raiseSQL, "40001"))
		}
		kit.OK(t, write(ctx))
		refused(first, uow.ErrTxDone)
		refused(t.Context(), uow.ErrNested)
		kit.Is(t, f.Do(ctx, plain, unreachable(t)), uow.ErrNested)
		tx.AfterRollback(func(hook context.Context, _ error) error {
			refused(ctx, uow.ErrTxDone)
			return errorOf(ambient.Exec(hook, noteSQL, "hook"))
		})
		return failed
	}), failed)
	f.wantNotes("hook")

	// A unit that is started from an ended callback's context is a new one, for its hooks too.
	kit.OK(t, f.Do(first, plain, func(ctx context.Context, tx *uow.Tx) error {
		tx.Queue(noteSQL, "queued")
		var inner context.Context
		kit.Is(t, ambient.Do(ctx, plain, func(ctx context.Context, _ *uow.Tx) error {
			inner = ctx
			return errors.Join(write(ctx), failed)
		}), failed)
		refused(inner, uow.ErrTxDone)
		tx.BeforeCommit(func(ctx context.Context, _ *uow.Tx) error { return errorOf(ambient.Exec(ctx, noteSQL, "before")) })
		tx.AfterCommit(func(ctx context.Context) error { return ambient.Do(ctx, plain, noting("after")) })
		return nil
	}))
	f.wantNotes("queued", "before", "after")

	var read context.Context
	kit.OK(t, reading(t.Context(), ambient, func(ctx context.Context, _ uow.Reader) error {
		read = ctx
		for _, err := range append(noteByEachMethod(ctx, ambient), ambient.Do(ctx, plain, noting("unit"))) {
			kit.Code(t, err, "25006")
		}
		return ambient.QueryRow(ctx, "SELECT 1").Scan(new(int))
	}))
	refused(read, uow.ErrTxDone)
	f.wantNotes()
}

func TestCurrent(t *testing.T) {
	f, other := newFixture(t, 1, uow.Config{}), newFixture(t, 1, uow.Config{})
	want := func(ctx context.Context, db *fixture, tx *uow.Tx) {
		t.Helper()
		if got, ok := db.Current(ctx); got != tx || ok != (tx != nil) {
			t.Errorf("got %p, %v, want %p", got, ok, tx)
		}
	}
	want(t.Context(), f, nil)
	kit.OK(t, reading(t.Context(), f.DB, func(ctx context.Context, _ uow.Reader) error { want(ctx, f, nil); return nil }))
	kit.OK(t, f.do(func(ctx context.Context, outer *uow.Tx) error {
		want(context.WithoutCancel(ctx), f, outer)
		want(ctx, other, nil)
		outer.AfterCommit(func(hook context.Context) error {
			want(hook, f, nil)
			want(ctx, f, outer) // or its caller would go on as if there had been no transaction
			return nil
		})
		return outer.Do(ctx, uow.Options{Join: true}, func(ctx context.Context, inner *uow.Tx) error {
			return other.Do(ctx, plain, func(ctx context.Context, others *uow.Tx) error {
				want(ctx, f, inner)
				want(ctx, other, others)
				return nil
			})
		})
	}))
}

type panickyValue struct{}

func (panickyValue) Value() (driver.Value, error) { panic("in a Valuer") }

func TestAmbientOutsideAUnitHasTheConfigsSettings(t *testing.T) {
	kit.EachMode(t, func(t *testing.T, mode pgx.QueryExecMode) {
		var refusal error
		f := newFixture(t, 1, uow.Config{Settings: func(context.Context) (map[string]string, error) {
			return map[string]string{"app.tenant": "7"}, refusal
		}}, inMode(mode))
		kit.Exec(t, f.outside, `ALTER TABLE notes ADD tenant int DEFAULT current_setting('app.tenant', true)::int CHECK (tenant IS NOT DISTINCT FROM 7)`)
		ambient := f.Ambient()
		kit.OK(t, errors.Join(noteByEachMethod(t.Context(), ambient)...))
		for _, err := range noteByEachMethod(t.Context(), ambient) {
			kit.Code(t, err, "23505")
		}
		f.wantNotes(methodNotes...)
		kit.Equal(t, "left in the session", kit.One[string](t, f.Pool(), "SELECT current_setting('app.tenant')"), "")

		func() {
			defer func() { kit.Equal(t, "panic", recover(), any("in a Valuer")) }()
			_, _ = ambient.Exec(t.Context(), noteSQL, panickyValue{})
		}()
		kit.Equal(t, "after a panic", kit.One[int](t, ambient, "SELECT 1"), 1)

		refusal = errors.New("no tenant")
		for _, err := range noteByEachMethod(t.Context(), ambient) {
			kit.Is(t, err, refusal)
		}
	})
}
