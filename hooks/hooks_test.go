package hooks_test

import (
	"context"
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/pguow/pguow/hooks"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/retry"
)

func TestHooksFollowTheOutcomeInOrder(t *testing.T) {
	for outcome, want := range map[error][]string{
		nil:                    {"a committed", "b: inner", "c: savepoint", "d committed"},
		errors.New("outer"):    {"a: outer", "b: inner", "c: savepoint", "d: outer"},
		retry.ErrCommitUnknown: nil,
	} {
		var list hooks.List
		var ran []string
		both := func(name string) {
			list.AfterCommit(func(context.Context) error { ran = append(ran, name+" committed"); return nil })
			list.AfterRollback(func(_ context.Context, cause error) error {
				ran = append(ran, fmt.Sprint(name, ": ", cause))
				return nil
			})
		}
		both("a")
		undo := list.Savepoint()
		undoInner := list.Savepoint()
		both("b")
		undoInner(errors.New("inner"))
		both("c")
		undo(errors.New("savepoint"))
		both("d")
		list.Run(t.Context(), outcome)
		list.Run(t.Context(), outcome)
		kit.Equal(t, fmt.Sprint("hooks after ", outcome), ran, want)
	}
}

func TestAFailingHookStopsNoOther(t *testing.T) {
	var reported []error
	boom := errors.New("boom")
	list := hooks.List{Timeout: time.Millisecond, OnError: func(_ context.Context, err error) { reported = append(reported, err) }}
	list.AfterCommit(func(context.Context) error { return boom })
	list.AfterCommit(func(context.Context) error { panic(boom) })
	list.AfterCommit(func(context.Context) error { panic("words") })
	list.AfterCommit(nil)
	list.AfterCommit(func(ctx context.Context) error { <-ctx.Done(); return ctx.Err() })
	list.Run(t.Context(), nil)
	if len(reported) != 5 {
		t.Fatalf("reported %v", reported)
	}
	kit.Is(t, reported[0], boom)
	kit.Is(t, reported[1], boom)
	kit.Says(t, reported[2], "panic: words", "hooks_test.go")
	kit.Says(t, reported[3], "nil hook")
	kit.Is(t, reported[4], context.DeadlineExceeded)
}

func TestAHookKeepsValuesButNotCancellation(t *testing.T) {
	type key struct{}
	ctx, cancel := context.WithCancel(context.WithValue(t.Context(), key{}, "kept"))
	cancel()
	var list hooks.List
	var saw string
	list.AfterCommit(func(ctx context.Context) error { saw = fmt.Sprint(ctx.Value(key{}), " ", ctx.Err()); return nil })
	list.Run(ctx, nil)
	kit.Equal(t, "context", saw, "kept <nil>")
}

func TestAfterEndRunsForEveryOutcome(t *testing.T) {
	undone := errors.New("savepoint")
	for _, outcome := range []error{nil, errors.New("outer"), retry.ErrCommitUnknown} {
		var list hooks.List
		var got []error
		note := func(_ context.Context, outcome error) error { got = append(got, outcome); return nil }
		list.AfterEnd(note)
		undo := list.Savepoint()
		list.AfterEnd(note)
		undo(undone)
		list.Run(t.Context(), outcome)
		list.Run(t.Context(), outcome)
		kit.Equal(t, "outcomes", got, []error{outcome, undone})
	}
}
