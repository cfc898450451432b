package uow_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/live"
	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/uow"
)

// untimed lets no timer end a wait, and no retry hide an attempt.
var untimed = uow.Config{LockTimeout: -1, AcquireTimeout: -1, SlowAfter: -1, Retry: noRetries}

const crowdSize = 12

func declaring(locks ...lockorder.Lock) uow.Options { return uow.Options{Locks: locks} }

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("it never came true that %s", what)
		}
	}
}

func (f *fixture) inLine() int {
	_, waiting := live.Of(f.Pool()).Longest(0)
	return waiting
}

func (f *fixture) blocked() int {
	return kit.One[int](f.t, f.outside, `SELECT count(*) FROM pg_stat_activity WHERE datname = current_database() AND wait_event_type = 'Lock'`)
}

// crowd starts n units, and returns once each waits: in line, or on the server with at most half of the pool.
func (f *fixture) crowd(n int, unit func(i int) error) (wait func() error) {
	f.t.Helper()
	before := f.inLine() + f.blocked()
	wait = kit.Go(func() error { return errors.Join(kit.Parallel(n, unit)...) })
	eventually(f.t, "the crowd waits", func() bool {
		blocked := f.blocked()
		return blocked <= max(1, int(f.Pool().Stat().MaxConns())/2) && f.inLine()+blocked >= before+n
	})
	return wait
}

func (f *fixture) add(o uow.Options, id int64) error {
	return f.Do(f.t.Context(), o, func(_ context.Context, tx *uow.Tx) error {
		tx.Queue(addSQL, id, 1)
		return nil
	})
}

func (f *fixture) addTo(id int64) error { return f.add(declaring(accounts.ForNoKeyUpdate(id)), id) }

// stickAllSeats holds accounts 1 to 8 for the rest of the test, with units waiting for each.
func (f *fixture) stickAllSeats() {
	f.t.Helper()
	release := kit.Hold(f.t, f.dsn, `SELECT FROM accounts WHERE id <= 8 FOR UPDATE`)
	ctx := context.WithoutCancel(f.t.Context())
	wait := f.crowd(8, func(i int) error { return f.Do(ctx, declaring(accounts.ForUpdate(int64(i+1))), noop) })
	f.t.Cleanup(func() {
		release()
		_ = wait() // a test may have set a lock timeout
	})
}

func noop(context.Context, *uow.Tx) error { return nil }

var (
	noteRows = lockorder.NewTable[int64]("notes", "n")

	jams = map[string]struct {
		hold string
		lock func(i int) lockorder.Lock
	}{
		"one row":         {`SELECT FROM accounts WHERE id = 1 FOR UPDATE`, func(int) lockorder.Lock { return accounts.ForNoKeyUpdate(1) }},
		"many rows":       {`SELECT FROM accounts WHERE id <= 20 FOR UPDATE`, func(i int) lockorder.Lock { return accounts.ForUpdate(int64(i + 1)) }},
		"shared":          {`SELECT FROM accounts WHERE id = 1 FOR UPDATE`, func(int) lockorder.Lock { return accounts.ForShare(1) }},
		"key share":       {`DELETE FROM notes`, func(int) lockorder.Lock { return noteRows.ForKeyShare(1).AllowMissing() }},
		"by a column":     {`SELECT FROM notes FOR UPDATE`, func(int) lockorder.Lock { return lockorder.By[string](noteRows, "text").ForUpdate("first") }},
		"advisory":        {`SELECT pg_advisory_xact_lock(7)`, func(int) lockorder.Lock { return lockorder.AdvisoryID(7) }},
		"a table":         {`ALTER TABLE notes ADD more int`, func(i int) lockorder.Lock { return noteRows.ForUpdate(int64(i)).AllowMissing() }},
		"a table, NoWait": {`ALTER TABLE notes ADD more int`, func(i int) lockorder.Lock { return noteRows.ForShare(int64(i)).AllowMissing().NoWait() }},
		"the last of 100": {`SELECT FROM notes FOR UPDATE`, func(i int) lockorder.Lock {
			keys := []int64{1}
			for n := range 99 {
				keys = append(keys, int64(-100*i-n))
			}
			return noteRows.ForUpdate(keys...).AllowMissing()
		}},
	}

	countingWays = map[string]func(context.Context, *uow.DB, lockorder.Lock) error{
		"Do": func(ctx context.Context, db *uow.DB, lock lockorder.Lock) error {
			return db.Do(ctx, declaring(lock), func(_ context.Context, tx *uow.Tx) error {
				tx.Queue(`INSERT INTO visits VALUES ($1)`, tx.Attempt())
				return nil
			})
		},
		"Run": func(ctx context.Context, db *uow.DB, lock lockorder.Lock) error {
			return errorOf(uow.Run(ctx, db, plain, uow.Work[int, int]{
				Read:  func(ctx context.Context, q uow.Reader) (int, error) { return uow.Get[int](ctx, q, `SELECT 1`) },
				Locks: func(int) lockorder.Set { return lockorder.Set{lock} },
				Write: func(ctx context.Context, tx *uow.Tx, n int) (int, error) {
					return 0, errorOf(tx.Exec(ctx, `INSERT INTO visits VALUES ($1)`, n))
				},
			}))
		},
		"Apply": func(ctx context.Context, db *uow.DB, lock lockorder.Lock) error {
			return db.Apply(ctx, declaring(lock), uow.SQL(`INSERT INTO visits VALUES (1)`))
		},
	}
)

// survivesJam lets a crowd want what is held, and checks that a bystander commits meanwhile, and the crowd afterwards.
func (f *fixture) survivesJam(jam, way string) {
	f.t.Helper()
	kit.Exec(f.t, f.outside, `DROP TABLE IF EXISTS visits; CREATE TABLE visits (attempt int);
		ALTER TABLE notes DROP IF EXISTS more; TRUNCATE notes; INSERT INTO notes VALUES (1, 'first')`)
	held := int32(f.blocked()) + min(1, int32(f.inLine())) // by earlier units, and their scout
	release := kit.Hold(f.t, f.dsn, jams[jam].hold)
	wait := f.crowd(crowdSize, func(i int) error { return countingWays[way](f.t.Context(), f.DB, jams[jam].lock(i)) })
	kit.OK(f.t, countingWays[way](f.t.Context(), f.DB, accounts.ForUpdate(40)))
	release()
	kit.OK(f.t, wait())
	kit.Equal(f.t, "visits, each a first attempt", kit.One[int](f.t, f.outside, `SELECT sum(attempt) FROM visits`), crowdSize+1)
	eventually(f.t, "the crowd's connections are back", func() bool { return f.Pool().Stat().AcquiredConns() <= held })
}

func TestOneStuckLockDoesNotStopTheService(t *testing.T) {
	t.Run("with no lines it does", func(t *testing.T) {
		f := newFixture(t, 4, untimed)
		live.Of(f.Pool()).NoLines.Store(true)
		release := kit.Hold(t, f.dsn, jams["one row"].hold)
		wait := kit.Go(func() error { return errors.Join(kit.Parallel(4, func(int) error { return f.addTo(1) })...) })
		pgtest.WaitBlocked(t, f.dsn, 4)
		hasty, err := uow.New(f.Pool(), uow.Config{AcquireTimeout: time.Millisecond})
		kit.OK(t, err)
		err = hasty.Do(t.Context(), declaring(accounts.ForUpdate(40)), unreachable(t))
		kit.Is(t, err, uow.ErrPoolExhausted)
		kit.Says(t, err, "locking accounts")
		release()
		kit.OK(t, wait())
	})
	for way := range countingWays {
		t.Run(way, func(t *testing.T) {
			f := newFixture(t, 4, untimed)
			for jam := range jams {
				t.Run(jam, func(t *testing.T) { (&fixture{f.DB, t, f.dsn, f.outside}).survivesJam(jam, way) })
			}
		})
	}
	kit.EachMode(t, func(t *testing.T, mode pgx.QueryExecMode) {
		f := newFixture(t, 2, untimed, inMode(mode))
		f.survivesJam("many rows", "Do")
		f.survivesJam("a table", "Apply")
	})
	t.Run("behind PgBouncer", func(t *testing.T) {
		dsn := pgtest.NewDatabase(t, bankSchema)
		f := fixtureOn(t, pgtest.PgBouncer(t, dsn), 4, untimed, inMode(pgx.QueryExecModeExec))
		f.dsn, f.outside = dsn, pgtest.Pool(t, dsn, 1)
		f.survivesJam("many rows", "Do")
		f.survivesJam("one row", "Apply")
	})
}

func TestARestartsLearnedLocksWaitInLine(t *testing.T) {
	f := newFixture(t, 4, uow.Config{LockTimeout: -1, SlowAfter: -1})
	release := kit.Hold(t, f.dsn, jams["one row"].hold)
	wait := f.crowd(crowdSize, func(i int) error {
		return f.Do(t.Context(), declaring(accounts.ForUpdate(int64(10+i))), func(ctx context.Context, tx *uow.Tx) error {
			return tx.Lock(ctx, accounts.ForUpdate(1))
		})
	})
	kit.OK(t, f.addTo(40))
	release()
	kit.OK(t, wait())
}

func TestAUnitWhoseLockComesFreeDoesNotWaitForASeat(t *testing.T) {
	f := newFixture(t, 4, untimed)
	f.stickAllSeats()
	for _, jam := range []string{"advisory", "a table", "key share"} {
		f.survivesJam(jam, "Do")
		f.survivesJam(jam, "Apply")
	}
	kit.OK(t, errors.Join(kit.Parallel(30, func(int) error { return f.addTo(20) })...))
	kit.Equal(t, "a hot row's balance", kit.One[int](t, f.outside, `SELECT balance FROM accounts WHERE id = 20`), 1030)
}

func TestALineWaitsForNoCallbackThatTheServerWouldNot(t *testing.T) {
	f := newFixture(t, 8, untimed)
	kit.Exec(t, f.outside, `CREATE SCHEMA t0 CREATE TABLE accounts (id bigint); CREATE SCHEMA t1 CREATE TABLE accounts (id bigint);
		CREATE SCHEMA t2 CREATE TABLE accounts (id bigint); INSERT INTO t0.accounts VALUES (9); INSERT INTO t1.accounts VALUES (9); INSERT INTO t2.accounts VALUES (9)`)
	for _, seats := range []string{"free", "stuck"} {
		if seats == "stuck" {
			f.stickAllSeats()
		}
		for name, options := range map[string]func(i int) uow.Options{
			"share locks":  func(int) uow.Options { return declaring(accounts.ForShare(9)) },
			"missing rows": func(int) uow.Options { return declaring(accounts.ForUpdate(99).AllowMissing()) },
			"modes that do not conflict": func(i int) uow.Options {
				return declaring([]lockorder.Lock{accounts.ForNoKeyUpdate(9), accounts.ForKeyShare(9), accounts.ForKeyShare(9)}[i])
			},
			"schemas": func(i int) uow.Options {
				return uow.Options{Locks: lockorder.Set{accounts.ForUpdate(9)}, Settings: map[string]string{"search_path": fmt.Sprint("t", i)}}
			},
		} {
			t.Run(name+", seats "+seats, func(t *testing.T) {
				var inside atomic.Int32
				kit.OK(t, errors.Join(kit.Parallel(3, func(i int) error {
					return f.Do(t.Context(), options(i), func(context.Context, *uow.Tx) error {
						inside.Add(1)
						eventually(t, "all three callbacks run at once", func() bool { return inside.Load() == 3 })
						return nil
					})
				})...))
			})
		}
	}
}

func TestANoWaitLockDoesNotWaitInLine(t *testing.T) {
	f := newFixture(t, 4, untimed)
	f.stickAllSeats()
	kit.Is(t, f.add(declaring(accounts.ForUpdate(1).NoWait()), 1), lockorder.ErrLocked)
	kit.Is(t, f.Apply(t.Context(), declaring(accounts.ForUpdate(1).NoWait())), lockorder.ErrLocked)
}

func TestAUnitWithNoSeatGetsItsOwnLockTimeoutBack(t *testing.T) {
	f := newFixture(t, 4, untimed)
	f.stickAllSeats()
	o := uow.Options{Locks: lockorder.Set{accounts.ForKeyShare(20)}, LockTimeout: 77 * time.Second}
	const noteTimeout = `INSERT INTO notes (text) VALUES (current_setting('lock_timeout'))`
	kit.OK(t, f.Apply(t.Context(), o, uow.SQL(noteTimeout)))
	f.wantNotes("77s")
	kit.OK(t, f.Do(t.Context(), o, func(ctx context.Context, tx *uow.Tx) error { return errorOf(tx.Exec(ctx, noteTimeout)) }))
	f.wantNotes("77s")
}

// The server reports a lock timeout as a user's cancel if it fires just as the lock is granted.
func TestAShortWaitThatEndsAsACancelGoesBackInLine(t *testing.T) {
	f := newFixture(t, 4, untimed)
	kit.Exec(t, f.outside, `CREATE SEQUENCE calls;
		CREATE FUNCTION at_first(statement text) RETURNS bool LANGUAGE plpgsql AS $$
		BEGIN IF nextval('calls') = 1 THEN EXECUTE statement; PERFORM pg_sleep(60); END IF; RETURN true; END $$`)
	once := func(statement string, settings map[string]string) error {
		kit.Exec(t, f.outside, `ALTER SEQUENCE calls RESTART`)
		lock := accounts.Where(`at_first('` + statement + `')`).ForUpdate(20)
		return f.Do(t.Context(), uow.Options{Locks: lockorder.Set{lock}, Settings: settings}, noop)
	}
	const cancel = `SELECT pg_cancel_backend(pg_backend_pid())`
	kit.Code(t, once(cancel, nil), "57014") // with a seat, it had no short wait
	f.stickAllSeats()
	kit.Says(t, once(`SELECT 1`, map[string]string{"statement_timeout": "200ms"}), "statement timeout")
	kit.OK(t, once(cancel, nil))
}

// holdInCallback starts a unit that keeps account 1 until release.
func (f *fixture) holdInCallback() (release func()) {
	holding, done := make(chan struct{}), make(chan struct{})
	wait := kit.Go(func() error {
		return f.Do(f.t.Context(), uow.Options{Name: "slow report", Locks: lockorder.Set{accounts.ForNoKeyUpdate(1)}}, func(context.Context, *uow.Tx) error {
			close(holding)
			<-done
			return nil
		})
	})
	<-holding
	return func() {
		close(done)
		kit.OK(f.t, wait())
	}
}

func TestALineThatStandsStillIsALockTimeout(t *testing.T) {
	sessionLimit := func(c *pgxpool.Config) { c.ConnConfig.RuntimeParams["lock_timeout"] = "150ms" }
	for name, f := range map[string]*fixture{
		"150ms":                  newFixture(t, 4, uow.Config{LockTimeout: 150 * time.Millisecond, Retry: noRetries}),
		"150ms, from the server": newFixture(t, 4, uow.Config{Retry: noRetries}, sessionLimit),
	} {
		release := f.holdInCallback()
		inLine := 0
		for _, err := range kit.Parallel(crowdSize, func(int) error { return f.addTo(1) }) {
			kit.Code(t, err, "55P03")
			kit.Says(t, err, "locking accounts", `behind unit "slow report" at lines_test.go`)
			if strings.Contains(err.Error(), "after 150ms in line") {
				inLine++
			}
		}
		if release(); inLine == 0 {
			t.Errorf("%s: no unit's wait ended in the line", name)
		}
	}
}

func TestTheContextEndsAWaitInLine(t *testing.T) {
	f := newFixture(t, 4, untimed)
	f.stickAllSeats()
	ctx, cancel := context.WithCancel(t.Context())
	before := f.inLine()
	wait := f.crowd(3, func(int) error { return f.Do(ctx, declaring(accounts.ForUpdate(1)), unreachable(t)) })
	cancel()
	kit.Is(t, wait(), context.Canceled)
	eventually(t, "they have left the line", func() bool { return f.inLine() <= before })
}

func TestCloseLetsUnitsInLineFinish(t *testing.T) {
	f := newFixture(t, 4, untimed)
	release := kit.Hold(t, f.dsn, jams["one row"].hold)
	wait := f.crowd(crowdSize, func(int) error { return f.addTo(1) })
	closed := kit.Go(func() error { f.Close(); return nil })
	eventually(t, "the DB refuses new units", func() bool { return errors.Is(f.do(noop), uow.ErrClosed) })
	release()
	kit.OK(t, closed())
	kit.Equal(t, "the balance", kit.One[int](t, f.outside, `SELECT balance FROM accounts WHERE id = 1`), 1000+crowdSize)
	kit.OK(t, wait())
}

// errorCounter counts the round trips that end in an error, each of which is a line in the server's log.
type errorCounter struct {
	telemetryQueryTracer
	probes, errors atomic.Int32
}

func (c *errorCounter) TraceQueryStart(ctx context.Context, _ *pgx.Conn, _ pgx.TraceQueryStartData) context.Context {
	return ctx
}

func (c *errorCounter) TraceBatchStart(ctx context.Context, _ *pgx.Conn, data pgx.TraceBatchStartData) context.Context {
	for _, query := range data.Batch.QueuedQueries {
		if strings.Contains(query.SQL, "uow:scout") {
			c.probes.Add(1)
		}
	}
	return ctx
}

func (c *errorCounter) TraceBatchEnd(_ context.Context, _ *pgx.Conn, data pgx.TraceBatchEndData) {
	if data.Err != nil {
		c.errors.Add(1)
	}
}

func TestTriesAndProbesOfRowsRaiseNoError(t *testing.T) {
	counter := &errorCounter{}
	f := newFixture(t, 4, untimed, func(c *pgxpool.Config) { c.ConnConfig.Tracer = counter })
	release := kit.Hold(t, f.dsn, `SELECT FROM accounts FOR UPDATE`)
	wait := f.crowd(40, func(i int) error { return f.addTo(int64(i + 1)) })
	eventually(t, "the scout has asked", func() bool { return counter.probes.Load() > 1 })
	release()
	kit.OK(t, wait())
	// A slow machine gives time for a visit or two, and a cold prepare may outlast a try.
	if n := counter.errors.Load(); n > 10 {
		t.Errorf("40 units that waited made the server log %d errors", n)
	}
}

func TestMaxConcurrentIsABulkhead(t *testing.T) {
	f := newFixture(t, 4, untimed)
	kit.Says(t, f.Do(t.Context(), uow.Options{MaxConcurrent: -1}, unreachable(t)), "MaxConcurrent is -1")

	report := uow.Options{Name: "report", MaxConcurrent: 2}
	release := kit.Hold(t, f.dsn, jams["one row"].hold)
	wait := kit.Go(func() error {
		return errors.Join(kit.Parallel(crowdSize, func(int) error { return f.add(report, 1) })...)
	})
	eventually(t, "all but two wait for their turn", func() bool { return f.blocked() == 2 && live.Of(f.Pool()).Waiters.Load() == crowdSize-2 })
	kit.Equal(t, "connections in use", f.Pool().Stat().AcquiredConns(), 2)
	kit.OK(t, f.addTo(40))
	release()
	kit.OK(t, wait())
}

func TestAUnitPastMaxConcurrentWaitsWithinAcquireTimeout(t *testing.T) {
	f := newFixture(t, 4, uow.Config{AcquireTimeout: 500 * time.Millisecond, LockTimeout: -1})
	report := uow.Options{Name: "report", MaxConcurrent: 1}
	release := kit.Hold(t, f.dsn, jams["one row"].hold)
	wait := kit.Go(func() error { return f.add(report, 1) })
	pgtest.WaitBlocked(t, f.dsn, 1)
	err := f.Do(t.Context(), report, unreachable(t))
	kit.Is(t, err, uow.ErrPoolExhausted)
	kit.Says(t, err, "MaxConcurrent of 1", `unit "report"`)
	release()
	kit.OK(t, wait())
	kit.OK(t, f.add(report, 1))
}

func TestAUnitPastMaxConcurrentHoldsNoSeat(t *testing.T) {
	f := newFixture(t, 5, untimed)
	report := uow.Options{Name: "report", MaxConcurrent: 1}
	releaseRow := kit.Hold(t, f.dsn, `SELECT FROM accounts WHERE id = 2 FOR UPDATE`)
	first := kit.Go(func() error { return f.add(report, 2) })
	pgtest.WaitBlocked(t, f.dsn, 1)

	release := f.holdInCallback()
	report.Locks = lockorder.Set{accounts.ForNoKeyUpdate(1)}
	reports := kit.Go(func() error { return errors.Join(kit.Parallel(2, func(int) error { return f.add(report, 1) })...) })
	eventually(t, "two reports wait for their turn", func() bool { return live.Of(f.Pool()).Waiters.Load() == 2 })
	other := kit.Go(func() error { return f.addTo(1) })
	eventually(t, "another unit waits on the server", func() bool { return f.blocked() == 2 })
	release()
	kit.OK(t, other())
	releaseRow()
	kit.OK(t, errors.Join(first(), reports()))
}
