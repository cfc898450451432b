package uow_test

import (
	"context"
	"errors"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/optimistic"
	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
)

const foundSchema = `CREATE TABLE words (id text PRIMARY KEY); INSERT INTO words VALUES ('a'), ('B');
	CREATE TABLE tokens (id uuid PRIMARY KEY); INSERT INTO tokens SELECT lpad(n::text, 32, '0')::uuid FROM generate_series(0, 1) n;
	CREATE TABLE bins (zone text, n int, PRIMARY KEY (zone, n)); INSERT INTO bins VALUES ('a', 1), ('a', 2), ('b', 1)`

type bin struct {
	Zone string
	N    int
}

var (
	words     = lockorder.NewTable[string]("words", "id")
	bins      = lockorder.NewTable[bin]("bins", "zone", "n")
	versioned = optimistic.NewTable[account](accounts)
)

func locking(locks ...lockorder.Lock) callback {
	return func(ctx context.Context, tx *uow.Tx) error { return tx.Lock(ctx, locks...) }
}

func TestLocksFoundCrosswiseNeverDeadlock(t *testing.T) {
	t.Parallel()
	tokens := lockorder.NewTable[uuid.UUID]("tokens", "id")
	pair := func(a, b lockorder.Lock) func(int) callback {
		return func(i int) callback { return locking([]lockorder.Lock{a, b}[i]) }
	}
	withRow := func(use func(context.Context, *uow.Tx, account) error) func(int) callback {
		return func(i int) callback {
			return func(ctx context.Context, tx *uow.Tx) error {
				row, err := versioned.Get(ctx, tx, int64(i+1))
				if err != nil {
					return err
				}
				return use(ctx, tx, row)
			}
		}
	}
	check := withRow(func(ctx context.Context, tx *uow.Tx, a account) error { return versioned.Check(ctx, tx, a) })
	update := withRow(func(ctx context.Context, tx *uow.Tx, a account) error { return errorOf(versioned.Update(ctx, tx, a)) })
	integers := pair(accounts.ForUpdate(1), accounts.ForUpdate(2))
	cases := map[string][2]func(int) callback{
		"integers":          {integers},
		"text":              {pair(words.ForUpdate("a"), words.ForUpdate("B"))},
		"UUIDs":             {pair(tokens.ForUpdate(uuid.UUID{}), tokens.ForUpdate(uuid.UUID{15: 1}))},
		"tables":            {pair(accounts.ForUpdate(1), words.ForUpdate("a"))},
		"advisory":          {pair(lockorder.AdvisoryID(1), lockorder.AdvisoryID(2))},
		"advisory and rows": {pair(lockorder.AdvisoryID(1), accounts.ForUpdate(2))},
		"an upgrade":        {pair(accounts.ForShare(1), accounts.ForShare(1)), pair(accounts.ForUpdate(1), accounts.ForUpdate(1))},
		"Check and Update":  {check, update},
		"two Updates":       {update},
		"tx.Do": {func(i int) callback {
			return func(ctx context.Context, tx *uow.Tx) error {
				_ = tx.Do(ctx, uow.Options{Locks: lockorder.Set{accounts.ForUpdate(int64(i + 1))}}, locking()) // dropping the error changes nothing
				return nil
			}
		}},
		"Acquire on Pgx": {func(i int) callback {
			return func(ctx context.Context, tx *uow.Tx) error {
				return lockorder.Acquire(ctx, tx.Pgx(), accounts.ForUpdate(int64(i+1)))
			}
		}},
	}
	eachRoute(t, foundSchema, 2, uow.Config{LockTimeout: time.Minute}, func(t *testing.T, f *fixture) {
		for name, steps := range cases {
			t.Run(name, func(t *testing.T) {
				first, second := steps[0], steps[1]
				if second == nil {
					second = first
				}
				var mu sync.Mutex
				attempts, bothHold := 0, kit.Barrier(2)
				kit.OK(t, errors.Join(kit.Parallel(2, func(i int) error {
					return f.do(func(ctx context.Context, tx *uow.Tx) error {
						err := first(i)(ctx, tx)
						bothHold()
						err = errors.Join(err, second(1-i)(ctx, tx), errorOf(tx.Exec(ctx, "SELECT")))
						mu.Lock()
						defer mu.Unlock()
						if attempts++; err != nil && retry.Classify(err) != retry.Conflict {
							t.Errorf("attempt %d: %v", tx.Attempt(), err)
						}
						return err
					})
				})...))
				kit.Equal(t, "someone restarted", attempts > 2, true)
			})
		}
	})
}

func TestLockWaitsOnlyForWhatProvablySortsLast(t *testing.T) {
	t.Parallel()
	f := fixtureOn(t, pgtest.NewDatabase(t, bankSchema+foundSchema), 1, uow.Config{Retry: noRetries, LockTimeout: 10 * time.Millisecond})
	kit.Hold(t, f.dsn, "SELECT FROM accounts WHERE id = 10 FOR SHARE; SELECT FROM words WHERE id = 'B' FOR UPDATE; SELECT FROM bins WHERE n = 2 FOR UPDATE; SELECT pg_advisory_xact_lock(5)")
	taken := accounts.ForUpdate(10)
	undone := func(lock lockorder.Lock) callback {
		return func(ctx context.Context, tx *uow.Tx) error {
			kit.Says(t, tx.Do(ctx, uow.Options{Locks: lockorder.Set{lock}}, func(context.Context, *uow.Tx) error { return errors.New("undo") }), "undo")
			return nil
		}
	}
	for name, c := range map[string]struct {
		held  callback
		want  lockorder.Lock
		waits bool
	}{
		"nothing held":                     {locking(), taken, true},
		"a greater integer":                {locking(accounts.ForUpdate(9)), taken, true},
		"beside one that is held":          {locking(accounts.ForUpdate(3, 9)), accounts.ForUpdate(3, 10), true},
		"after a missing greater key":      {locking(accounts.ForUpdate(99).AllowMissing()), taken, true},
		"after an undone greater key":      {undone(accounts.ForUpdate(11)), taken, true},
		"a later table":                    {locking(accounts.ForUpdate(11)), words.ForUpdate("B"), true},
		"rows after advisory locks":        {locking(lockorder.AdvisoryID(9)), taken, true},
		"a greater advisory id":            {locking(lockorder.AdvisoryID(-9)), lockorder.AdvisoryID(5), true},
		"a greater integer after one text": {locking(bins.ForUpdate(bin{"a", 1})), bins.ForUpdate(bin{"a", 2}), true},
		"a lesser integer":                 {locking(accounts.ForUpdate(2, 11)), taken, false},
		"an upgrade":                       {locking(accounts.ForShare(10)), taken, false},
		"an earlier table":                 {locking(words.ForUpdate("a")), taken, false},
		"any text":                         {locking(words.ForUpdate("a")), words.ForUpdate("B"), false},
		"after two texts":                  {locking(bins.ForUpdate(bin{"a", 1}, bin{"b", 1})), bins.ForUpdate(bin{"a", 2}), false},
		"advisory after rows":              {locking(accounts.ForUpdate(1)), lockorder.AdvisoryID(5), false},
		"another spelling of the table":    {locking(accounts.ForUpdate(11)), lockorder.NewTable[int]("public.accounts", "id").ForUpdate(10), false},
	} {
		err := f.do(func(ctx context.Context, tx *uow.Tx) error {
			kit.OK(t, c.held(ctx, tx))
			return tx.Lock(ctx, c.want)
		})
		kit.Equal(t, fmt.Sprint(name, ": ", err), retry.Classify(err), map[bool]retry.Reason{true: retry.LockTimeout, false: retry.Conflict}[c.waits])
	}
}

func TestARestartDeclaresWhatWasFound(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 1, uow.Config{})
	commit := kit.Hold(t, f.dsn, "UPDATE accounts SET balance = 7 WHERE id = 1; DELETE FROM accounts WHERE id = 2")
	var rows []account
	attempts := 0
	done := kit.Go(func() error {
		return f.Do(t.Context(), uow.Options{Locks: lockorder.Set{accounts.ForUpdate(5)}}, func(ctx context.Context, tx *uow.Tx) error {
			if attempts++; attempts == 1 {
				return tx.Lock(ctx, accounts.ForUpdate(1, 2).Into(&rows))
			}
			kit.Equal(t, "rows read by the restart itself", len(rows), 0)
			return tx.Lock(ctx, accounts.ForUpdate(1).Into(&rows))
		})
	})
	pgtest.WaitBlocked(t, f.dsn, 1)
	kit.Exec(t, f.outside, "SELECT FROM accounts WHERE id = 5 FOR UPDATE NOWAIT") // it waits holding nothing later
	commit()
	kit.OK(t, done())
	kit.Equal(t, "attempts", attempts, 2)
	kit.Equal(t, "rows", rows, []account{{1, 7, 0}})
}

func TestTheKeyLimitCountsTheWholeUnit(t *testing.T) {
	t.Parallel()
	kit.OK(t, newFixture(t, 1, uow.Config{}).do(func(ctx context.Context, tx *uow.Tx) error {
		ids := make([]int64, 1000)
		for i := range ids {
			ids[i] = int64(i)
		}
		kit.OK(t, tx.Lock(ctx, lockorder.AdvisoryID(ids...)))
		kit.OK(t, tx.Lock(ctx, lockorder.AdvisoryID(ids...)))
		kit.Says(t, tx.Lock(ctx, lockorder.AdvisoryID(1000)), "1001 advisory keys exceed the limit")
		return nil
	}))
}

func TestARestartDoesNotDeclareAKeyThatTheServerRejected(t *testing.T) {
	t.Parallel()
	f, byText := newFixture(t, 1, uow.Config{}), lockorder.NewTable[string]("accounts", "id")
	release := kit.Hold(t, f.dsn, "SELECT FROM accounts WHERE id = 1 FOR UPDATE")
	done := kit.Go(func() error {
		return f.do(func(ctx context.Context, tx *uow.Tx) error {
			for _, key := range []string{"no number", "2", "1"} {
				_ = tx.Do(ctx, uow.Options{Locks: lockorder.Set{byText.ForUpdate(key)}}, noting(key))
			}
			return nil
		})
	})
	pgtest.WaitBlocked(t, f.dsn, 1)
	release()
	kit.OK(t, done())
	f.wantNotes("2", "1")
}
