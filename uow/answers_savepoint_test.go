package uow_test

import (
	"context"
	"testing"

	"github.com/jackc/pgx/v5"

	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/uow"
)

func TestASavepointEndsBeforeTheNextStatement(t *testing.T) {
	inEveryMode(t, uow.Config{}, func(t *testing.T, f *fixture) {
		readOnly := asInner(uow.Options{ReadOnly: true}, executing("TABLE accounts")) // its RELEASE waits for the next statement
		failing := func(fns ...callback) callback {
			return replacing(nil, asInner(plain, append(fns, returning(errOwn))...))
		}
		for name, then := range map[string]callback{
			"Queue":                 noting("a"),
			"Exec":                  executing(noteSQL, "a"),
			"Conn":                  func(ctx context.Context, tx *uow.Tx) error { return errorOf(tx.Pgx().Conn().Exec(ctx, noteSQL, "a")) },
			"a savepoint":           asInner(plain, noting("a")),
			"one that is not sent":  inTurn(failing(noting("b")), noting("a")),
			"one that is undone":    inTurn(failing(executing(noteSQL, "b")), noting("a")),
			"one inside another":    inTurn(failing(asInner(plain, executing(noteSQL, "b"))), noting("a")),
			"one with a bad syntax": inTurn(failing(executing("SELECT 1 +")), noting("a")),
		} {
			f.coldAndWarm(name, func(t *testing.T) {
				kit.OK(t, f.do(inTurn(readOnly, then)))
				f.wantNotes("a")
			})
		}
	})
}

func TestAQueuedFailureBelongsToTheUnitThatQueuedIt(t *testing.T) {
	inEveryMode(t, uow.Config{}, func(t *testing.T, f *fixture) {
		bad := queueing(addSQL, 1, -5000)
		f.coldAndWarm("", func(t *testing.T) {
			kit.Code(t, f.do(inTurn(bad, replacing(nil, asInner(plain, noting("a"))))), "23514")
			kit.OK(t, f.do(inTurn(noting("b"), replacing(nil, asInner(plain, bad)))))
			f.wantNotes("b")
		})
	})
}

func TestASavepointMendsAPanicInPgxWhereTheConnectionSurvives(t *testing.T) {
	inEveryMode(t, uow.Config{Retry: noRetries}, func(t *testing.T, f *fixture) {
		err := f.do(inTurn(noting("outer"), func(ctx context.Context, tx *uow.Tx) error {
			defer func() { _ = recover() }()
			return tx.Do(ctx, plain, inTurn(executing("SELECT 1"), noting("inner"), executing(noteSQL, explosive{})))
		}))
		if f.Pool().Config().ConnConfig.DefaultQueryExecMode < pgx.QueryExecModeExec { // these encode inside an open pipeline
			kit.Says(t, err, "lost to a panic")
			f.wantNotes()
			return
		}
		kit.OK(t, err)
		f.wantNotes("outer")
	})
}
