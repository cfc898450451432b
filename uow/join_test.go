package uow_test

import (
	"context"
	"fmt"
	"testing"
	"time"

	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/optimistic"
	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
)

var joining = uow.Options{Join: true}

func TestAJoinedUnitFailsTheEnclosingOne(t *testing.T) {
	inEveryMode(t, threeTries, func(t *testing.T, f *fixture) {
		for want, fail := range map[string]callback{
			errOwn.Error(): asInner(joining, executing(noteSQL, "joined"), returning(errOwn)),
			"22012":        asInner(joining, replacing(nil, executing("SELECT 1 / 0"))),
			"no row":       asInner(uow.Options{Join: true, Locks: lockorder.Set{accounts.ForUpdate(99)}}, unreachable(t)),
			"isolation":    asInner(uow.Options{Join: true, Isolation: "odd"}, unreachable(t)),
			"25006":        asInner(uow.Options{Join: true, ReadOnly: true}, executing(noteSQL, "joined")),
			"joined it":    asInner(joining, replacing(nil, asInner(joining, noting("joined"), returning(errOwn)))),
			"caller's own": func(ctx context.Context, tx *uow.Tx) error {
				return errorOf(uow.Run(ctx, tx, joining, uow.Work[int, int]{
					Read:  func(context.Context, uow.Reader) (int, error) { return 0, errOwn },
					Write: func(context.Context, *uow.Tx, int) (int, error) { return 0, nil },
				}))
			},
			"panicked": func(ctx context.Context, tx *uow.Tx) error {
				defer func() { _ = recover() }()
				return tx.Do(ctx, joining, func(context.Context, *uow.Tx) error { panic("boom") })
			},
		} {
			f.coldAndWarm(want, func(t *testing.T) {
				var ran hookTrace
				dropping := inTurn(noting("before"), ran.register("a"), replacing(nil, fail), noting("after"))
				attempts, err := f.counted(plain, dropping)
				kit.Says(t, err, want)
				kit.Equal(t, "attempts", attempts, 1)
				f.wantNotes()

				kit.OK(t, f.do(inTurn(noting("outer"), func(ctx context.Context, tx *uow.Tx) error {
					kit.Says(t, tx.Do(ctx, plain, dropping), want)
					return nil
				}, noting("went on"))))
				f.wantNotes("outer", "went on")
				kit.Equal(t, "hooks", []string{ran[0], ran[2], fmt.Sprint(len(ran))}, []string{"a rolled back", "a rolled back", "4"})
			})
		}
	})
}

func TestAJoinedUnitsErrorKeepsItsMeaning(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 1, threeTries)
	if err := f.do(asInner(joining, returning(errOwn))); err != errOwn { //nolint:errorlint // it must not be wrapped
		t.Errorf("got %v, want the caller's own error as it was", err)
	}
	for _, fail := range []callback{executing(raiseSQL, "55P03"), queueing(raiseSQL, "40001"), returning(optimistic.ErrConflict)} {
		attempts, err := f.counted(plain, replacing(nil, asInner(joining, fail)))
		kit.Is(t, err, retry.ErrExhausted)
		kit.Equal(t, "attempts", attempts, 3)
	}
	kit.OK(t, f.Do(t.Context(), joining, noting("outermost")))
	kit.OK(t, f.Apply(t.Context(), joining, uow.SQL(noteSQL, "applied")))
	f.wantNotes("outermost", "applied")
}

func TestJoinMakesNoSubtransaction(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 1, uow.Config{})
	for o, want := range map[*uow.Options]int{&joining: 1, &plain: 3} {
		kit.OK(t, f.do(inTurn(noting("a"), asInner(*o, noting("b"), asInner(*o, executing(noteSQL, "c"))))))
		kit.Equal(t, "transaction ids", kit.One[int](t, f.outside, "SELECT count(DISTINCT xmin::text) FROM notes"), want)
		f.wantNotes("a", "b", "c")
	}
}

func TestAJoinedUnitsOptionsEndWithIt(t *testing.T) {
	inEveryMode(t, uow.Config{}, func(t *testing.T, f *fixture) {
		limit := func(label string) callback {
			return queueing("INSERT INTO notes (text) VALUES ($1 || current_setting('lock_timeout'))", label)
		}
		f.coldAndWarm("", func(t *testing.T) {
			kit.OK(t, f.do(inTurn(limit("before "), asInner(uow.Options{Join: true, LockTimeout: time.Minute}, limit("inside ")),
				asInner(uow.Options{Join: true, ReadOnly: true}, executing("SELECT 1")), limit("after "))))
			f.wantNotes("before 5s", "inside 1min", "after 5s")
		})
	})
}

func TestTooManySubtransactionsAreLoggedOnceForEachSite(t *testing.T) {
	t.Parallel()
	log, logger := newLogbook()
	f := newFixture(t, 1, uow.Config{Logger: logger})
	write := queueing(addSQL, 1, 1)
	want := func(what string, records, calls int, call callback) {
		t.Helper()
		kit.OK(t, f.do(func(ctx context.Context, tx *uow.Tx) error {
			for range calls {
				_ = call(ctx, tx)
			}
			return nil
		}))
		kit.Equal(t, what, len(log.written), records)
	}
	want("as many as the server tracks", 0, 64, asInner(plain, write))
	want("joined", 0, 70, asInner(joining, write))
	want("reading", 0, 70, asInner(plain, executing("TABLE accounts")))
	want("rolled back", 0, 70, asInner(plain, asInner(plain, write), returning(errOwn)))
	want("writing", 1, 70, asInner(plain, write))
	want("the same site again", 1, 70, asInner(plain, write))
	want("locking, at another site", 2, 70, func(ctx context.Context, tx *uow.Tx) error {
		return tx.Do(ctx, plain, locking(accounts.ForUpdate(1)))
	})
	want("writing in a function", 3, 70, func(ctx context.Context, tx *uow.Tx) error {
		return tx.Do(ctx, plain, queueing("SELECT lo_create(0)"))
	})
	kit.Says(t, log, "Options.Join", "join_test.go")
}
