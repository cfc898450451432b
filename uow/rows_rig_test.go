package uow_test

import (
	"context"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
)

// The heap, the emails and the teams each order the members otherwise than their ids do.
// Members 10, 20, 30 and 40 have left.
const (
	fillMembersSQL = `INSERT INTO members SELECT id, 'm' || 99 - id, id % 4, 0, id % 10 = 0 FROM generate_series(40, 1, -1) id`
	membersSchema  = `CREATE TABLE members (id bigint PRIMARY KEY, email text UNIQUE, team int, n int, gone bool);
		CREATE INDEX ON members (team); CREATE TABLE held (ids bigint[]); ` + fillMembersSQL

	// A row that one transaction has locked carries its id.
	noteHeldSQL = `INSERT INTO held SELECT array_agg(id ORDER BY id) FROM members WHERE xmax = pg_current_xact_id()::xid`
)

var (
	members        = lockorder.NewTable[int64]("members", "id")
	membersByEmail = lockorder.By[string](members, "email")
	membersByTeam  = lockorder.By[int](members, "team")
	presentMembers = members.Where("NOT gone")
)

// lockWay takes set, runs sql and commits.
type lockWay struct {
	name string
	run  func(ctx context.Context, db *uow.DB, set lockorder.Set, sql string) error
}

var lockWays = []lockWay{
	{"Acquire", func(ctx context.Context, db *uow.DB, set lockorder.Set, sql string) error {
		return pgx.BeginFunc(ctx, db.Pool(), func(tx pgx.Tx) error {
			if err := lockorder.Acquire(ctx, tx, set...); err != nil {
				return err
			}
			_, err := tx.Exec(ctx, sql)
			return err
		})
	}},
	{"Do", func(ctx context.Context, db *uow.DB, set lockorder.Set, sql string) error {
		return db.Do(ctx, uow.Options{Locks: set}, func(_ context.Context, tx *uow.Tx) error {
			tx.Queue(sql)
			return nil
		})
	}},
	{"Apply", func(ctx context.Context, db *uow.DB, set lockorder.Set, sql string) error {
		return db.Apply(ctx, uow.Options{Locks: set}, uow.SQL(sql))
	}},
	{"Lock", func(ctx context.Context, db *uow.DB, set lockorder.Set, sql string) error {
		return db.Do(ctx, uow.Options{}, func(ctx context.Context, tx *uow.Tx) error {
			err := tx.Lock(ctx, set...)
			tx.Queue(sql)
			return err
		})
	}},
}

// rowsRig is a DB on the members, and a pool to look at them from outside.
type rowsRig struct {
	t       *testing.T
	db      *uow.DB
	way     lockWay
	outside *pgxpool.Pool
}

var oneAttempt = uow.Config{Retry: retry.Policy{MaxAttempts: 1}}

func openInMode(t *testing.T, dsn string, mode pgx.QueryExecMode, size int32, cfg uow.Config) *uow.DB {
	db, err := uow.New(kit.Pool(t, dsn, func(c *pgxpool.Config) {
		c.MaxConns, c.ConnConfig.DefaultQueryExecMode = size, mode
		uow.Guard(c)
	}), cfg)
	kit.OK(t, err)
	return db
}

func newRowsRig(t *testing.T, schema string, cfg uow.Config) rowsRig {
	dsn := pgtest.NewDatabase(t, membersSchema+";"+schema)
	return rowsRig{t, openInMode(t, dsn, pgx.QueryExecModeCacheStatement, 2, cfg), lockWays[1], pgtest.Pool(t, dsn, 4)}
}

// eachLockWay runs test in each way and exec mode, on fresh rows and with retries off.
func eachLockWay(t *testing.T, schema string, test func(*testing.T, rowsRig)) {
	dsn := pgtest.NewDatabase(t, membersSchema+";"+schema)
	outside := pgtest.Pool(t, dsn, 4)
	kit.EachMode(t, func(t *testing.T, mode pgx.QueryExecMode) {
		db := openInMode(t, dsn, mode, 2, oneAttempt)
		for _, way := range lockWays {
			t.Run(way.name, func(t *testing.T) {
				kit.Exec(t, outside, "DELETE FROM held; DELETE FROM members; "+fillMembersSQL)
				test(t, rowsRig{t, db, way, outside})
			})
		}
	})
}

func (r rowsRig) take(set ...lockorder.Lock) error {
	ctx, cancel := context.WithTimeout(r.t.Context(), 20*time.Second) // Acquire has no limit of its own
	defer cancel()
	return r.way.run(ctx, r.db, set, noteHeldSQL)
}

// wantHeld checks the members that the last take held when it committed.
func (r rowsRig) wantHeld(ids ...int64) {
	r.t.Helper()
	kit.Equal(r.t, "held", kit.One[[]int64](r.t, r.outside, "DELETE FROM held RETURNING ids"), ids)
}

// hold runs sql in a transaction that stays open until commit is called or the test ends.
func (r rowsRig) hold(sql string) (commit func()) {
	r.t.Helper()
	tx, err := r.outside.Begin(r.t.Context())
	kit.OK(r.t, err)
	r.t.Cleanup(func() { _ = tx.Rollback(context.Background()) })
	_, err = tx.Exec(r.t.Context(), sql)
	kit.OK(r.t, err)
	return func() { kit.OK(r.t, tx.Commit(r.t.Context())) }
}

// blocked starts fn, and returns once the server shows a wait for another transaction.
func (r rowsRig) blocked(fn func() error) (wait func() error) {
	r.t.Helper()
	done := make(chan error, 1)
	go func() { done <- fn() }()
	for !kit.One[bool](r.t, r.outside, `SELECT EXISTS (SELECT FROM pg_stat_activity
		WHERE datname = current_database() AND wait_event_type = 'Lock' AND pg_blocking_pids(pid) <> '{}')`) {
		if len(done) > 0 {
			r.t.Fatalf("it did not wait, and returned %v", <-done)
		}
	}
	return func() error { return <-done }
}

func memberIDs(from, to int64) (ids []int64) {
	for id := from; id <= to; id++ {
		ids = append(ids, id)
	}
	return ids
}
