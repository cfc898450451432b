package uow_test

import (
	"context"
	"database/sql/driver"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
)

func TestTheQueueKeepsProgramOrder(t *testing.T) {
	t.Parallel()
	kit.EachMode(t, func(t *testing.T, mode pgx.QueryExecMode) {
		f := newFixture(t, 1, uow.Config{}, inMode(mode))
		kit.OK(t, f.do(func(ctx context.Context, tx *uow.Tx) error {
			tx.Queue(noteSQL, "a")
			tag, err := tx.Exec(ctx, noteSQL, "b")
			kit.OK(t, err)
			kit.Equal(t, "tag", tag.String(), "INSERT 0 1")
			tx.Queue("INSERT INTO notes (text) VALUES (@text) -- named", pgx.NamedArgs{"text": "c"})
			kit.Equal(t, "seen by a query", kit.One[int](t, tx, "SELECT count(*) FROM notes"), 3)
			tx.Queue(noteSQL, "d")
			var b pgx.Batch
			var returned string
			b.Queue(noteSQL+" RETURNING text", "e").QueryRow(func(row pgx.Row) error { return row.Scan(&returned) })
			kit.OK(t, tx.SendBatch(ctx, &b).Close())
			kit.Equal(t, "returned", returned, "e")
			tx.Queue(noteSQL, "f")
			kit.OK(t, errorOf(tx.CopyFrom(ctx, pgx.Identifier{"notes"}, []string{"text"}, pgx.CopyFromRows([][]any{{"g"}}))))
			tx.Queue(noteSQL, "h")
			kit.OK(t, errorOf(tx.Pgx().Exec(ctx, noteSQL, pgx.QueryExecModeSimpleProtocol, "i")))
			tx.Queue("CREATE TEMP TABLE fresh (text text) ON COMMIT DROP")
			tx.Queue("INSERT INTO fresh VALUES ($1)", "j")
			tx.Queue("INSERT INTO notes (text) TABLE fresh; INSERT INTO notes (text) VALUES ('k')")
			rows, _ := tx.Query(ctx, "SELECT unnest(ARRAY['l', 'm'])")
			var text string
			return errorOf(pgx.ForEachRow(rows, []any{&text}, func() error { tx.Queue(noteSQL, text); return nil }))
		}))
		f.wantNotes("a", "b", "c", "d", "e", "f", "g", "h", "i", "j", "k", "l", "m")
	})
}

func TestAFailedQueueFailsTheUnitAndNamesTheLine(t *testing.T) {
	t.Parallel()
	kit.EachMode(t, func(t *testing.T, mode pgx.QueryExecMode) {
		f := newFixture(t, 1, uow.Config{}, inMode(mode))
		for name, bad := range map[string]struct {
			sql string
			arg any
		}{
			"a constraint":      {noteSQL, "twice"},
			"a missing table":   {"INSERT INTO nowhere VALUES ($1)", 1},
			"a syntax error":    {"INSERT notes VALUES ($1)", 1},
			"an unsendable arg": {noteSQL, make(chan int)},
		} {
			for when, then := range map[string]callback{
				"with COMMIT": noting("later"),
				"with a statement whose error is dropped": func(ctx context.Context, tx *uow.Tx) error {
					_, _ = tx.Exec(ctx, "SELECT $1::int", 1)
					return nil
				},
			} {
				t.Run(name+" "+when, func(t *testing.T) {
					var line int
					err := f.do(func(ctx context.Context, tx *uow.Tx) error {
						kit.Equal(t, "attempt", tx.Attempt(), 1)
						tx.Queue(noteSQL, "twice")
						_, _, line, _ = runtime.Caller(0)
						tx.Queue(bad.sql, bad.arg)
						return then(ctx, tx)
					})
					kit.Says(t, err, fmt.Sprint("queue_test.go:", line+1))
					if name != "a syntax error" || mode != pgx.QueryExecModeSimpleProtocol { // there the server parses all at once
						kit.Says(t, err, fmt.Sprintf("queue_test.go:%d, `%s`", line+1, bad.sql))
					}
					f.wantNotes()
				})
			}
		}
	})
}

func TestALongQueueFlushesItself(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 1, uow.Config{})
	kit.OK(t, f.do(func(_ context.Context, tx *uow.Tx) error {
		for i := range 2500 {
			tx.Queue(noteSQL, fmt.Sprint(i))
		}
		kit.Equal(t, "sent so far", kit.One[int](t, f.outside, "SELECT last_value FROM notes_n_seq"), 2000)
		return nil
	}))
	kit.Equal(t, "in order", kit.One[int](t, f.outside, "SELECT count(*) FROM notes WHERE text::int = n - 1"), 2500)
}

func TestRoundTripsOfAWarmUnit(t *testing.T) {
	t.Parallel()
	dsn := pgtest.NewDatabase(t, bankSchema+foundSchema)
	kit.EachMode(t, func(t *testing.T, mode pgx.QueryExecMode) {
		if mode != pgx.QueryExecModeDescribeExec { // which is never warm
			countRoundTrips(t, dsn, mode)
		}
	})
}

func countRoundTrips(t *testing.T, dsn string, mode pgx.QueryExecMode) {
	f, proxy := proxiedFixture(t, dsn, uow.Config{}, inMode(mode))
	ctx := t.Context()
	var held []account
	one := uow.Options{Locks: lockorder.Set{accounts.ForNoKeyUpdate(2, 1).Into(&held)}}
	several := uow.Options{Locks: lockorder.Set{accounts.ForUpdate(1, 2), words.ForShare("a"), bins.ForUpdate(bin{"a", 1}), lockorder.Advisory("x", "y")}}
	transfer := func(_ context.Context, tx *uow.Tx) error {
		tx.Queue(addSQL, 1, -1)
		tx.Queue(addSQL, 2, 1)
		return nil
	}
	version := kit.One[int64](t, f.outside, "SELECT version FROM accounts WHERE id = 3")
	threeInner := func(join bool) func() error {
		var inner []callback
		for id := range int64(3) {
			inner = append(inner, asInner(uow.Options{Join: join, Locks: lockorder.Set{accounts.ForNoKeyUpdate(id + 1)}}, queueing(addSQL, id+1, 1)))
		}
		return func() error { return f.do(inTurn(inner...)) }
	}
	query := func(ctx context.Context, tx *uow.Tx) error {
		return errorOf(uow.Select[account](ctx, tx, "TABLE accounts"))
	}
	for name, c := range map[string]struct {
		want int64
		run  func() error
	}{
		"a transfer with Into":        {2, func() error { return f.Do(ctx, one, transfer) }},
		"locks on several tables":     {2, func() error { return f.Do(ctx, several, transfer) }},
		"Apply":                       {1, func() error { return f.Apply(ctx, several, uow.SQL(addSQL, 1, -1), uow.SQL(addSQL, 2, 1)) }},
		"no declared locks, two Exec": {3, func() error { return f.do(inTurn(executing(addSQL, 1, -1), executing(addSQL, 2, 1))) }},
		"no declared locks, a queue":  {2, func() error { return f.do(transfer) }},
		"ReadOnly, one query":         {2, func() error { return f.Do(ctx, uow.Options{ReadOnly: true}, query) }},
		"three inner units":           {7, threeInner(false)},
		"three joined units":          {4, threeInner(true)},
		"a savepoint around a query":  {2, func() error { return f.do(asInner(plain, query)) }},
		"savepoints that send nothing": {2, func() error {
			return f.do(inTurn(asInner(plain), replacing(nil, asInner(plain, transfer, returning(errOwn))), query))
		}},
		"a callback that fails before its first statement": {0, func() error {
			kit.Is(t, f.do(inTurn(transfer, returning(errOwn))), errOwn)
			return nil
		}},
		"Serializable": {2, func() error { return f.Do(ctx, uow.Options{Isolation: pgx.Serializable}, query) }},
		"Read, then a versioned Update": {3, func() error {
			return errorOf(uow.Run(ctx, f, plain, uow.Work[account, account]{
				Read:  func(ctx context.Context, q uow.Reader) (account, error) { return versioned.Get(ctx, q, 4) },
				Write: func(ctx context.Context, tx *uow.Tx, a account) (account, error) { return versioned.Update(ctx, tx, a) },
			}))
		}},
		"a read phase": {3, func() error {
			return reading(ctx, f, func(ctx context.Context, q uow.Reader) error { return errorOf(versioned.Get(ctx, q, 1)) })
		}},
		"a queue and an update out of order": {3, func() error {
			return f.Do(ctx, several, func(ctx context.Context, tx *uow.Tx) error {
				_ = transfer(ctx, tx)
				version++
				return errorOf(versioned.Update(ctx, tx, account{ID: 3, Version: version - 1}))
			})
		}},
	} {
		kit.OK(t, errors.Join(c.run(), c.run())) // a table's first Get is a statement of its own
		before := proxy.RoundTrips()
		kit.OK(t, c.run())
		if mode == pgx.QueryExecModeSimpleProtocol && name == "a savepoint around a query" {
			c.want++ // the server would find a syntax error before it had set the savepoint
		}
		kit.Equal(t, name, proxy.RoundTrips()-before, c.want)
	}
}

func TestApplyIsAllOrNothingAndRetries(t *testing.T) {
	t.Parallel()
	kit.EachMode(t, func(t *testing.T, mode pgx.QueryExecMode) {
		f, ctx := newFixture(t, 1, uow.Config{}, inMode(mode)), t.Context()
		err := f.Apply(ctx, plain, uow.SQL(noteSQL, "overdrawn"), uow.SQL(addSQL, 1, -1001))
		kit.Code(t, err, "23514")
		kit.Says(t, err, "queue_test.go", addSQL)
		kit.Says(t, f.Apply(ctx, plain, uow.SQL(noteSQL, "first"), uow.SQL(addSQL, 1, make(chan int))), addSQL, "encode")
		kit.Exec(t, f.outside, "CREATE SEQUENCE tries")
		kit.OK(t, f.Apply(ctx, plain, uow.SQL(noteSQL, "retried"), uow.SQL("SELECT CASE WHEN nextval('tries') < 3 THEN raise('40P01')::text END")))
		kit.OK(t, f.Apply(ctx, plain, uow.SQL("CREATE TABLE fresh AS SELECT 'made' AS text"), uow.SQL("INSERT INTO notes (text) TABLE fresh")))
		kit.OK(t, f.Apply(ctx, plain))
		f.wantNotes("retried", "made")
	})
}

type explosive struct{}

func (explosive) Value() (driver.Value, error) { panic("boom") }

func TestAQueueLostToARecoveredPanicFailsTheUnit(t *testing.T) {
	t.Parallel()
	kit.EachMode(t, func(t *testing.T, mode pgx.QueryExecMode) {
		f := newFixture(t, 1, uow.Config{Retry: noRetries}, inMode(mode))
		err := f.do(func(ctx context.Context, tx *uow.Tx) error {
			defer func() { _ = recover() }()
			tx.Queue(noteSQL, "queued")
			return errorOf(tx.Exec(ctx, noteSQL, explosive{}))
		})
		kit.Says(t, err, "lost to a panic")
		f.wantNotes()
	})
}

func TestAQueuedSearchPathHoldsForTheNextStatement(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 1, uow.Config{})
	kit.OK(t, f.do(func(ctx context.Context, tx *uow.Tx) error {
		tx.Queue(`SELECT set_config('search_path', $1, true)`, "information_schema")
		return errorOf(tx.Exec(ctx, `SELECT FROM schemata`))
	}))
}

func TestARequestThatCannotBeSentIsNotRetried(t *testing.T) {
	t.Parallel()
	const tooMany = 70_000
	var params []string
	for i := range tooMany {
		params = append(params, fmt.Sprint("$", i+1, "::int"))
	}
	for _, mode := range []pgx.QueryExecMode{pgx.QueryExecModeCacheStatement, pgx.QueryExecModeExec} {
		f := newFixture(t, 1, uow.Config{Retry: retry.Policy{MaxAttempts: 2}}, inMode(mode))
		for _, send := range []callback{
			func(_ context.Context, tx *uow.Tx) error {
				tx.Queue("SELECT ARRAY["+strings.Join(params, ",")+"]", slices.Repeat([]any{1}, tooMany)...)
				return nil
			},
			func(ctx context.Context, tx *uow.Tx) error {
				return errorOf(tx.Exec(ctx, "SELECT ARRAY["+strings.Join(params, ",")+"]", slices.Repeat([]any{1}, tooMany)...))
			},
		} {
			if err := f.do(send); err == nil || errors.Is(err, retry.ErrExhausted) || errors.Is(err, uow.ErrCommitUnknown) {
				t.Errorf("%v: got %.300v, want the first error", mode, err)
			}
		}
	}
}
