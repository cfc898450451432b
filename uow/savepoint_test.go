package uow_test

import (
	"context"
	"errors"
	"fmt"
	"testing"

	"github.com/jackc/pgx/v5"

	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/uow"
)

func TestAFailedInnerUnitIsUndoneAlone(t *testing.T) {
	t.Parallel()
	kit.EachMode(t, func(t *testing.T, mode pgx.QueryExecMode) {
		f := newFixture(t, 1, uow.Config{}, inMode(mode))
		for want, fail := range map[string]callback{
			errOwn.Error(): func(context.Context, *uow.Tx) error { return errOwn },
			"23505":        noting("before"),
			"42P01":        func(_ context.Context, tx *uow.Tx) error { tx.Queue("TABLE nowhere"); return nil },
			"22012":        func(ctx context.Context, tx *uow.Tx) error { _, _ = tx.Exec(ctx, "SELECT 1/0"); return nil },
			"panicked":     func(context.Context, *uow.Tx) error { panic("recovered outside") },
		} {
			var hooks []string
			kit.OK(t, f.do(func(ctx context.Context, tx *uow.Tx) error {
				tx.Queue(noteSQL, "before")
				func() {
					defer func() { _ = recover() }()
					kit.Says(t, tx.Do(ctx, uow.Options{Locks: lockorder.Set{accounts.ForUpdate(1)}}, func(ctx context.Context, tx *uow.Tx) error {
						tx.Queue(noteSQL, "inner")
						tx.AfterCommit(func(context.Context) error { hooks = append(hooks, "undone commit"); return nil })
						tx.AfterRollback(func(_ context.Context, cause error) error {
							kit.Says(t, cause, want)
							hooks = append(hooks, "rollback")
							return nil
						})
						return fail(ctx, tx)
					}), want)
				}()
				kit.Exec(t, f.outside, "SELECT FROM accounts WHERE id = 1 FOR UPDATE NOWAIT")
				kit.Equal(t, "hooks before the end", hooks, nil)
				return tx.Do(ctx, plain, func(ctx context.Context, tx *uow.Tx) error {
					tx.AfterCommit(func(context.Context) error { hooks = append(hooks, "commit"); return nil })
					return noting("after")(ctx, tx)
				})
			}))
			kit.Equal(t, "hooks", hooks, []string{"rollback", "commit"})
			f.wantNotes("before", "after")
		}
	})
}

func TestAnInnerUnitCannotSaveOrOutliveTheOuter(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 1, uow.Config{})
	kit.Code(t, f.do(func(ctx context.Context, tx *uow.Tx) error {
		tx.Queue("SELECT 1/0")
		_ = tx.Do(ctx, plain, unreachable(t))
		return nil
	}), "22012")
	kit.Is(t, f.do(func(ctx context.Context, tx *uow.Tx) error {
		return errors.Join(tx.Do(ctx, plain, noting("pending")), errOwn)
	}), errOwn)
	f.wantNotes()
}

func TestLimitsOfNesting(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 1, uow.Config{})
	var nest func(depth int) callback
	nest = func(depth int) callback {
		return func(ctx context.Context, tx *uow.Tx) error {
			if depth == 0 {
				return nil
			}
			return tx.Do(ctx, plain, nest(depth-1))
		}
	}
	kit.OK(t, f.do(nest(64)))
	kit.Says(t, f.do(nest(65)), "more than 64 deep")
	kit.OK(t, f.Do(t.Context(), uow.Options{Isolation: pgx.RepeatableRead}, func(ctx context.Context, tx *uow.Tx) error {
		kit.Says(t, tx.Do(ctx, uow.Options{Isolation: pgx.Serializable}, unreachable(t)), "asks for serializable", "runs at repeatable read")
		kit.Says(t, tx.Do(ctx, uow.Options{Locks: lockorder.Set{lockorder.AdvisoryID(1)}}, unreachable(t)), "needs READ COMMITTED")
		kit.Says(t, tx.Do(ctx, plain, nil), "callback is nil")
		return tx.Do(ctx, uow.Options{Isolation: pgx.ReadCommitted}, noting("weaker is fine"))
	}))
	f.wantNotes("weaker is fine")
}

func TestTheOuterHandleDuringAnInnerUnit(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 1, uow.Config{})
	kit.OK(t, f.do(func(outerCtx context.Context, outer *uow.Tx) error {
		var kept *uow.Tx
		kit.Equal(t, "inner", outer.Do(outerCtx, plain, func(ctx context.Context, inner *uow.Tx) error {
			kept = inner
			outer.Queue(noteSQL, "the inner unit's own code")
			kit.OK(t, errorOf(outer.Exec(outerCtx, noteSQL, "likewise")))
			kit.OK(t, kit.Go(func() error { return errorOf(outer.Exec(ctx, noteSQL, "and its goroutine")) })())
			kit.Is(t, kit.Go(func() error { return errorOf(outer.Exec(outerCtx, noteSQL, "a stranger")) })(), uow.ErrTxBusy)
			kit.Is(t, kit.Go(func() error { return outer.Do(outerCtx, plain, unreachable(t)) })(), uow.ErrTxBusy)
			return errOwn
		}), errOwn)
		kit.Is(t, errorOf(kept.Exec(outerCtx, "SELECT")), uow.ErrTxDone)
		return nil
	}))
	kit.Is(t, f.do(func(ctx context.Context, outer *uow.Tx) error {
		_ = outer.Do(ctx, plain, func(context.Context, *uow.Tx) error {
			return kit.Go(func() error { outer.Queue(noteSQL, "would vanish"); return errOwn })()
		})
		return noting("half")(ctx, outer)
	}), uow.ErrTxBusy)

	inside, leave := make(chan struct{}), make(chan struct{})
	var stray func() error
	kit.Is(t, f.do(func(ctx context.Context, tx *uow.Tx) error {
		stray = kit.Go(func() error {
			return tx.Do(ctx, plain, func(ctx context.Context, tx *uow.Tx) error {
				_, err := tx.Exec(ctx, noteSQL, "unfinished")
				close(inside)
				<-leave
				return err
			})
		})
		<-inside
		return nil
	}), uow.ErrTxBusy)
	close(leave)
	kit.Is(t, stray(), uow.ErrTxDone)
	f.wantNotes()
}

func TestPgxSharesTheUnit(t *testing.T) {
	t.Parallel()
	f, ctx := newFixture(t, 1, uow.Config{}), t.Context()
	var kept pgx.Tx
	var objects pgx.LargeObjects
	kit.OK(t, f.do(func(ctx context.Context, tx *uow.Tx) error {
		kept = tx.Pgx()
		kit.Says(t, kept.Commit(ctx), "ends with its callback")
		kit.Says(t, kept.Rollback(ctx), "ends with its callback")
		tx.Queue(noteSQL, "queued")
		for _, text := range []string{"kept", "queued", "kept too"} {
			err := pgx.BeginFunc(ctx, kept, func(nested pgx.Tx) error { return errorOf(nested.Exec(ctx, noteSQL, text)) })
			kit.Equal(t, fmt.Sprint(text, ": ", err), err != nil, text == "queued")
		}
		kit.OK(t, errorOf(kept.Prepare(ctx, "note", noteSQL)))
		kit.OK(t, errorOf(kept.Exec(ctx, "note", "prepared")))
		kit.OK(t, errorOf(kept.Conn().Exec(ctx, noteSQL, "raw")))
		objects = kept.LargeObjects()
		return errorOf(objects.Create(ctx, 0))
	}))
	f.wantNotes("queued", "kept", "kept too", "prepared", "raw")
	kit.Is(t, errorOf(kept.Exec(ctx, "SELECT")), uow.ErrTxDone)
	kit.Is(t, errorOf(kept.Begin(ctx)), uow.ErrTxDone)
	kit.Is(t, errorOf(objects.Create(ctx, 0)), pgx.ErrTxClosed)
	kit.Equal(t, "large objects", kit.One[int](t, f.outside, "SELECT count(*) FROM pg_largeobject_metadata"), 1)
	kit.Code(t, f.do(func(ctx context.Context, tx *uow.Tx) error {
		_, _ = tx.Pgx().Exec(ctx, "SELECT 1/0")
		return nil
	}), "22012")
}
