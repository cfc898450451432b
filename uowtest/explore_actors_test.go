package uowtest_test

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/pguow/pguow/uowtest"
)

// drivers send the same transaction in different ways.
var drivers = map[string]func(first, second string) actor{
	"database/sql": func(first, second string) actor {
		return inSQLTx(func(ctx context.Context, _ *sql.DB, tx *sql.Tx) error {
			prepared, err := tx.PrepareContext(ctx, second)
			if err != nil {
				return err
			}
			if _, err := tx.ExecContext(ctx, first); err != nil {
				return err
			}
			_, err = prepared.ExecContext(ctx)
			return err
		})
	},
	"batches": func(first, second string) actor {
		return onConn(func(ctx context.Context, conn *pgx.Conn) error {
			return errors.Join(conn.SendBatch(ctx, batch("BEGIN", first)).Close(), conn.SendBatch(ctx, batch(second, "COMMIT")).Close())
		})
	},
	"pgconn": func(first, second string) actor {
		return onConn(func(ctx context.Context, conn *pgx.Conn) error {
			pg := conn.PgConn()
			return errors.Join(pg.Exec(ctx, "BEGIN;"+first).Close(), pg.ExecParams(ctx, second, nil, nil, nil, nil).Read().Err, pg.Exec(ctx, "COMMIT").Close())
		})
	},
	"savepoints": func(first, second string) actor {
		return inTx("SAVEPOINT s", first, "RELEASE s", "SAVEPOINT s", second)
	},
	"retries": func(first, second string) actor {
		return func(ctx context.Context, pool *pgxpool.Pool) error {
			for inTx(first, second)(ctx, pool) != nil && ctx.Err() == nil {
				runtime.Gosched()
			}
			return nil
		}
	},
	"a pool built from its config": func(first, second string) actor {
		return func(ctx context.Context, pool *pgxpool.Pool) error {
			cfg := pool.Config()
			cfg.ConnConfig.DefaultQueryExecMode = pgx.QueryExecModeSimpleProtocol
			own, err := pgxpool.NewWithConfig(ctx, cfg)
			if err != nil {
				return err
			}
			defer own.Close()
			return inTx(first, second)(ctx, own)
		}
	},
	"closing the pool": func(first, second string) actor {
		return func(ctx context.Context, pool *pgxpool.Pool) error {
			defer pool.Close()
			return inTx(first, second)(ctx, pool)
		}
	},
}

func batch(statements ...string) *pgx.Batch {
	var b pgx.Batch
	for _, sql := range statements {
		b.Queue(sql)
	}
	return &b
}

func onConn(fn func(context.Context, *pgx.Conn) error) actor {
	return func(ctx context.Context, pool *pgxpool.Pool) error {
		return pool.AcquireFunc(ctx, func(c *pgxpool.Conn) error { return fn(ctx, c.Conn()) })
	}
}

// inSQLTx leaves the rollback to database/sql, which does it in the background.
func inSQLTx(fn func(context.Context, *sql.DB, *sql.Tx) error) actor {
	return func(ctx context.Context, pool *pgxpool.Pool) error {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		db := stdlib.OpenDBFromPool(pool)
		defer db.Close()
		tx, err := db.BeginTx(ctx, nil)
		if err != nil {
			return err
		}
		if err := fn(ctx, db, tx); err != nil {
			return err
		}
		return tx.Commit()
	}
}

func TestAnyCodeOnThePoolIsAnActor(t *testing.T) {
	for name, driver := range drivers {
		t.Run(name, func(t *testing.T) {
			s := uowtest.Scenario{Schema: threeRows, Check: yields(`SELECT sum(n) FROM items`, "4")}
			s.Actors = cast{"a": driver(bump(1), bump(2)), "b": driver(bump(2), bump(1))}
			wantText(t, wantKinds(t, s, uowtest.Deadlock).Findings[0].String(), "a waits for b, who holds a row of items\n      "+bump(2)+" at explore_")
			s.Actors["b"] = s.Actors["a"]
			wantKinds(t, s)
		})
	}
}

func TestCopyFromIsAStep(t *testing.T) {
	copies := func(ids ...int) actor {
		return func(ctx context.Context, pool *pgxpool.Pool) error {
			return pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) (err error) {
				for _, id := range ids {
					_, copyErr := tx.CopyFrom(ctx, pgx.Identifier{"items"}, []string{"id"}, pgx.CopyFromRows([][]any{{id}}))
					err = errors.Join(err, copyErr)
				}
				return err
			})
		}
	}
	wantKinds(t, uowtest.Scenario{Schema: threeRows, Actors: cast{"a": copies(8, 9), "b": copies(9, 8)}}, uowtest.Deadlock)
}

func TestDroppedConnectionFreesItsLocks(t *testing.T) {
	forgetful := onConn(func(ctx context.Context, conn *pgx.Conn) error { return execAll(ctx, conn, "BEGIN", bump(1)) })
	report := wantKinds(t, uowtest.Scenario{
		Schema: threeRows, Actors: cast{"a": forgetful, "b": oneByOne(bump(1))}, Check: yields(`SELECT sum(n) FROM items`, "1"),
	})
	if report.Schedules != 3 {
		t.Errorf("ran %d schedules, want b before, during and after a", report.Schedules)
	}
}

// The race detector would object if woken actors ran at once.
func TestActorsMayShareGoVariables(t *testing.T) {
	returns := 0
	counted := func(ctx context.Context, pool *pgxpool.Pool) error {
		defer func() { returns++ }()
		return inTx(bump(1))(ctx, pool)
	}
	report := wantKinds(t, uowtest.Scenario{Schema: threeRows, Actors: cast{"a": counted, "b": counted}})
	if returns != 2*report.Schedules {
		t.Errorf("%d returns in %d schedules", returns, report.Schedules)
	}
}

func TestSecondConnection(t *testing.T) {
	under := func(inner actor) actor {
		return func(ctx context.Context, pool *pgxpool.Pool) error {
			return pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error {
				return errors.Join(execAll(ctx, tx, bump(1)), inner(ctx, pool))
			})
		}
	}
	for name, c := range map[string]struct {
		actor actor
		found bool
	}{
		"a read":               {under(oneByOne(`SELECT 1`)), true},
		"a nested transaction": {under(inTx(bump(1))), true},
		"from goroutines":      {under(twiceAtOnce), true},
		"then a panic": {under(func(_ context.Context, pool *pgxpool.Pool) error {
			if err := pool.Ping(context.Background()); err != nil {
				panic(err)
			}
			return nil
		}), true},
		"database/sql": {inSQLTx(func(ctx context.Context, db *sql.DB, _ *sql.Tx) error { return db.PingContext(ctx) }), true},
		"under an unread batch": {func(ctx context.Context, pool *pgxpool.Pool) error {
			defer pool.SendBatch(ctx, batch("BEGIN", bump(1))).Close()
			return pool.Ping(ctx)
		}, true},
		"after the transaction": {func(ctx context.Context, pool *pgxpool.Pool) error {
			return errors.Join(inTx(bump(1))(ctx, pool), pool.Ping(ctx))
		}, false},
		"under open rows": {func(ctx context.Context, pool *pgxpool.Pool) error {
			rows, _ := pool.Query(ctx, `SELECT generate_series(1, 20000)`)
			defer rows.Close()
			return errors.Join(rows.Err(), execAll(ctx, pool, bump(1)))
		}, false},
	} {
		t.Run(name, func(t *testing.T) {
			s := uowtest.Scenario{Schema: threeRows, Actors: cast{"a": c.actor, "b": c.actor}}
			if !c.found {
				s.Check = yields(`SELECT sum(n) FROM items`, "2")
				wantKinds(t, s)
				return
			}
			found := wantKinds(t, s, uowtest.SecondConnection).Findings[0]
			wantText(t, found.String(), "a asks its pool for a connection at explore_", "began at explore_")
		})
	}
}

func twiceAtOnce(ctx context.Context, pool *pgxpool.Pool) error {
	var held, done sync.WaitGroup
	held.Add(2)
	for range 2 {
		done.Go(func() {
			conn, err := pool.Acquire(ctx)
			held.Done()
			if held.Wait(); err == nil {
				conn.Release()
			}
		})
	}
	done.Wait()
	return nil
}

func TestCircleThroughTwoConnectionsOfOneActor(t *testing.T) {
	selfish := func(ctx context.Context, pool *pgxpool.Pool) error {
		return onConn(func(ctx context.Context, conn *pgx.Conn) error {
			return errors.Join(execAll(ctx, conn, `SELECT pg_advisory_lock(1)`), execAll(ctx, pool, `SELECT pg_advisory_xact_lock(1)`))
		})(ctx, pool)
	}
	found := wantKinds(t, uowtest.Scenario{Actors: cast{"a": selfish}}, uowtest.Deadlock).Findings[0]
	wantText(t, found.String(), "on another connection")
}

// Here c stands in a's queue behind b, and the server lets it pass.
func TestCircleThatTheServerUntanglesIsNoDeadlock(t *testing.T) {
	s := uowtest.Scenario{
		Schema: `CREATE TABLE one (); CREATE TABLE two ()`,
		Actors: cast{"a": inTx(`TABLE one`, `TABLE two`), "b": oneByOne(`BEGIN; LOCK one; COMMIT`), "c": onConn(func(ctx context.Context, conn *pgx.Conn) error {
			return execAll(ctx, conn, `BEGIN; LOCK two`, `TABLE one; COMMIT`)
		})},
	}
	wantKinds(t, s)
}

func wantFailure(t *testing.T, s uowtest.Scenario, wants ...string) {
	t.Helper()
	explore := &transcript{TB: t}
	if report := uowtest.Explore(explore, s); report.Complete {
		t.Errorf("the report claims to be complete: %+v", report)
	}
	wantText(t, explore.errors, wants...)
}

func TestMisbehavingActorGetsAClearMessage(t *testing.T) {
	never := make(chan struct{})
	defer close(never)
	runs, keys := 0, [2]int{1, 2}
	const hangs = true
	for name, c := range map[string]struct {
		actor actor
		want  string
		hangs bool
	}{
		"panic":  {actor: func(context.Context, *pgxpool.Pool) error { panic("boom") }, want: "panicked: boom"},
		"Goexit": {actor: func(context.Context, *pgxpool.Pool) error { runtime.Goexit(); return nil }, want: "return an error instead"},
		"deaf to its context": {func(context.Context, *pgxpool.Pool) error {
			<-never
			return nil
		}, "hangs at explore_actors_test.go:", hangs},
		"slow statement": {oneByOne(`SELECT pg_sleep(600)`), "no actor blocks it: SELECT pg_sleep(600) at explore_", hangs},
		"leaked transaction": {func(ctx context.Context, pool *pgxpool.Pool) error {
			_, err := pool.Begin(ctx)
			return err
		}, "still holds the connection that it took at explore_actors_test.go:", hangs},
		"leaked session lock": {actor: oneByOne(`SELECT pg_advisory_lock(1)`), want: "session lock still held"},
		"goroutines":          {actor: twiceAtOnce, want: "several goroutines"},
		"malformed SQL":       {actor: oneByOne(`SELECT FROM itmes`), want: `failed in every schedule: ERROR: relation "itmes"`},
		"endless": {actor: func(ctx context.Context, pool *pgxpool.Pool) error {
			for execAll(ctx, pool, `SELECT`) == nil {
				runtime.Gosched()
			}
			return nil
		}, want: "limit of 1000 steps"},
		"map order": {actor: func(ctx context.Context, pool *pgxpool.Pool) error {
			defer func() { keys = [2]int{2, 1} }()
			_, first := pool.Exec(ctx, `SELECT $1::int`, keys[0])
			_, second := pool.Exec(ctx, `SELECT $1::int`, keys[1])
			return errors.Join(first, second)
		}, want: "the same statements in another order"},
		"different each time": {actor: func(ctx context.Context, pool *pgxpool.Pool) error {
			runs++
			return execAll(ctx, pool, `SELECT 1 AS `+strings.Repeat("x", runs), `SELECT`)
		}, want: "behaved differently on replay, at step 1:\n  before: SELECT 1 AS x"},
	} {
		t.Run(name, func(t *testing.T) {
			s := uowtest.Scenario{Actors: cast{"bad": c.actor, "good": oneByOne(`SELECT pg_advisory_xact_lock(1)`)}}
			if c.hangs {
				s.StepTimeout = 3 * time.Second
			}
			wantFailure(t, s, `actor "bad"`, c.want)
		})
	}
}

func TestMisbehavingCheckGetsAClearMessage(t *testing.T) {
	s := uowtest.Scenario{Actors: cast{"a": oneByOne(`SELECT`)}}
	s.Check = func(context.Context, *pgxpool.Pool) error { panic("boom") }
	wantFailure(t, s, "Check panicked: boom")
	s.StepTimeout = 3 * time.Second
	s.Check = func(ctx context.Context, _ *pgxpool.Pool) error { <-ctx.Done(); return nil }
	wantFailure(t, s, "Check hangs")
}

func TestRandomValuesAreNoDifference(t *testing.T) {
	n := 0
	random := func(ctx context.Context, pool *pgxpool.Pool) error {
		n++
		return execAll(ctx, pool, fmt.Sprintf(`SELECT %d, '%s'`, n, time.Now()), `SELECT`)
	}
	wantKinds(t, uowtest.Scenario{Actors: cast{"a": random, "b": random}})
}

func TestScenarioThatTestsLittleIsPointedOut(t *testing.T) {
	verify := &transcript{TB: t}
	uowtest.Verify(verify, uowtest.Scenario{Actors: cast{
		"failing": oneByOne(`SELECT 1 / 0`),
		"idle":    func(context.Context, *pgxpool.Pool) error { return nil },
	}})
	wantText(t, verify.logs, `"failing" failed in every schedule`, `"idle" sent no statement`)
}

func TestBadScenario(t *testing.T) {
	one := cast{"a": oneByOne(`SELECT`)}
	crowd := cast{}
	for i := range 27 {
		crowd[fmt.Sprint(i)] = one["a"]
	}
	for want, s := range map[string]uowtest.Scenario{
		"0 actors":                              {},
		"27 actors":                             {Actors: crowd},
		`actor "a" is nil`:                      {Actors: cast{"a": nil}},
		"empty name":                            {Actors: cast{"": one["a"]}},
		"cannot be negative":                    {Actors: one, MaxSchedules: -1},
		"Interruptions cannot be":               {Actors: one, Interruptions: -1},
		"Setup: the setup failed: no such file": {Actors: one, Setup: func(context.Context, string) error { return errors.New("no such file") }},
		"Schema: line 2":                        {Actors: one, Schema: "SELECT;\nCREATE TABEL t ()"},
		`"nonsense" is not`:                     {Actors: one, Replay: "nonsense"},
		`"a1-0000" is not`:                      {Actors: one, Replay: "a1-0000"},
		"no actor sent a statement":             {Actors: cast{"a": func(context.Context, *pgxpool.Pool) error { return nil }}},
	} {
		wantFailure(t, s, want)
	}
}

func TestAnotherPoolIsNoSecondConnection(t *testing.T) {
	aside := func(sql string) actor {
		return func(ctx context.Context, pool *pgxpool.Pool) error {
			other, err := pgxpool.NewWithConfig(ctx, pool.Config())
			if err != nil {
				return err
			}
			defer other.Close()
			return pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error { return errors.Join(execAll(ctx, tx, bump(1)), execAll(ctx, other, sql)) })
		}
	}
	wantKinds(t, uowtest.Scenario{Schema: threeRows, Actors: cast{"a": aside(`SELECT FROM items`), "b": inTx(bump(1))}})
	wantKinds(t, uowtest.Scenario{Schema: threeRows, Actors: cast{"a": aside(bump(1))}}, uowtest.Deadlock)
}
