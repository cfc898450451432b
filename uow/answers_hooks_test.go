package uow_test

import (
	"context"
	"errors"
	"fmt"
	"testing"

	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/uow"
)

// hookTrace lists the hooks that have run.
type hookTrace []string

// register returns a callback that registers a hook of each kind.
func (h *hookTrace) register(name string) callback {
	add := func(what ...any) error {
		*h = append(*h, name+fmt.Sprint(what...))
		return nil
	}
	return func(_ context.Context, tx *uow.Tx) error {
		tx.AfterCommit(func(context.Context) error { return add(" committed") })
		tx.AfterRollback(func(context.Context, error) error { return add(" rolled back") })
		tx.AfterEnd(func(_ context.Context, outcome error) error {
			switch {
			case errors.Is(outcome, uow.ErrCommitUnknown):
				return add(" ended: unknown")
			case errors.Is(outcome, errOwn):
				return add(" ended: own")
			case outcome != nil:
				return add(" ended: failed")
			}
			return add(" ended: ", outcome)
		})
		return nil
	}
}

func TestAfterEndRunsOnceForAnyOutcome(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 1, threeTries)
	var ran hookTrace
	undone := replacing(nil, asInner(plain, ran.register("inner"), returning(errOwn)))
	escape := func(ctx context.Context, tx *uow.Tx) error { return errorOf(tx.Pgx().Conn().Exec(ctx, "COMMIT")) }
	failOnce := func(_ context.Context, tx *uow.Tx) error {
		if tx.Attempt() == 1 {
			tx.Queue(raiseSQL, "40001")
		}
		return nil
	}
	for name, c := range map[string]struct {
		then callback
		want hookTrace
	}{
		"a commit":         {returning(nil), hookTrace{"a committed", "a ended: <nil>"}},
		"a retry":          {failOnce, hookTrace{"a committed", "a ended: <nil>"}},
		"an error":         {returning(errOwn), hookTrace{"a rolled back", "a ended: own"}},
		"no more attempts": {queueing(raiseSQL, "40001"), hookTrace{"a rolled back", "a ended: failed"}},
		"a panic":          {func(context.Context, *uow.Tx) error { panic("boom") }, hookTrace{"a rolled back", "a ended: failed"}},
		"unknown":          {escape, hookTrace{"a ended: unknown"}},
		"a failed tx.Do":   {undone, hookTrace{"a committed", "a ended: <nil>", "inner rolled back", "inner ended: own"}},
		"that and unknown": {inTurn(undone, escape), hookTrace{"a ended: unknown", "inner ended: own"}},
	} {
		ran = nil
		func() {
			defer func() { _ = recover() }()
			_ = f.do(inTurn(ran.register("a"), c.then))
		}()
		kit.Equal(t, name, ran, c.want)
	}
}

func TestAfterEndFollowsTheOtherHooksRules(t *testing.T) {
	t.Parallel()
	var reported []error
	f := newFixture(t, 1, uow.Config{OnHookError: func(_ context.Context, err error) { reported = append(reported, err) }})
	ctx, cancel := context.WithCancel(t.Context())
	kit.Is(t, f.Do(ctx, plain, func(_ context.Context, tx *uow.Tx) error {
		tx.AfterEnd(func(context.Context, error) error { panic(errOwn) })
		tx.AfterEnd(func(ctx context.Context, _ error) error {
			_, bounded := ctx.Deadline()
			kit.Equal(t, "has a deadline", bounded, true)
			return f.Do(ctx, plain, noting("on the pool's one connection"))
		})
		cancel()
		return nil
	}), context.Canceled)
	kit.Equal(t, "errors", len(reported), 1)
	kit.Is(t, errors.Join(reported...), errOwn)
	f.wantNotes("on the pool's one connection")
	kit.Says(t, f.do(func(_ context.Context, tx *uow.Tx) error { tx.AfterEnd(nil); return nil }), "AfterEnd", "nil")
}
