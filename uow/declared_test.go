package uow_test

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
)

// eachRoute runs test directly, and through PgBouncer in transaction mode.
func eachRoute(t *testing.T, schema string, size int32, cfg uow.Config, test func(*testing.T, *fixture)) {
	t.Run("direct", func(t *testing.T) {
		t.Parallel()
		test(t, fixtureOn(t, pgtest.NewDatabase(t, bankSchema+schema), size, cfg))
	})
	t.Run("pgbouncer", func(t *testing.T) {
		t.Parallel()
		dsn := pgtest.PgBouncer(t, pgtest.NewDatabase(t, bankSchema+schema), "default_pool_size = 40")
		test(t, fixtureOn(t, dsn+"&default_query_exec_mode=exec", size, cfg))
	})
}

// codes counts errors by SQLSTATE, with "ok" for none.
func codes(errs []error) map[string]int {
	count := map[string]int{}
	for _, err := range errs {
		if err == nil {
			count["ok"]++
		} else {
			count[failure.Code(err)]++
		}
	}
	return count
}

// crosswise runs two pgx transactions, each with its second statement after both first ones.
func (f *fixture) crosswise(first, second func(i int) string) map[string]int {
	ctx, both := f.t.Context(), kit.Barrier(2)
	return codes(kit.Parallel(2, func(i int) error {
		return pgx.BeginFunc(ctx, f.outside, func(tx pgx.Tx) error {
			_, err := tx.Exec(ctx, first(i))
			both()
			return errors.Join(err, errorOf(tx.Exec(ctx, second(i))))
		})
	}))
}

var oneDeadlock = map[string]int{"ok": 1, "40P01": 1}

func TestOppositeTransfers(t *testing.T) {
	t.Parallel()
	type shelf struct {
		Warehouse int
		Product   string
	}
	stock, wallets := lockorder.NewTable[shelf]("stock", "warehouse", "product"), lockorder.NewTable[int64]("wallets", "id")
	const schema = `CREATE TABLE wallets (LIKE accounts INCLUDING ALL); INSERT INTO wallets TABLE accounts;
		CREATE TABLE stock (warehouse int, product text, balance bigint, PRIMARY KEY (warehouse, product));
		INSERT INTO stock SELECT n % 2, 'p' || n / 2, 1000 FROM generate_series(0, 7) n`
	for name, row := range map[string]func(n int) (lock lockorder.Lock, table, where string){
		"one table": func(n int) (lockorder.Lock, string, string) {
			return accounts.ForNoKeyUpdate(int64(n + 1)), "accounts", fmt.Sprint("id = ", n+1)
		},
		"two tables": func(n int) (lockorder.Lock, string, string) {
			return []lockorder.Table[int64]{accounts, wallets}[n%2].ForNoKeyUpdate(int64(n/2 + 1)), []string{"accounts", "wallets"}[n%2], fmt.Sprint("id = ", n/2+1)
		},
		"composite key": func(n int) (lockorder.Lock, string, string) {
			return stock.ForNoKeyUpdate(shelf{n % 2, fmt.Sprint("p", n/2)}), "stock", fmt.Sprintf("(warehouse, product) = (%d, 'p%d')", n%2, n/2)
		},
	} {
		lock := func(n int) lockorder.Lock { l, _, _ := row(n); return l }
		add := func(n, amount int) string {
			_, table, where := row(n)
			return fmt.Sprintf("UPDATE %s SET balance = balance + %d WHERE %s", table, amount, where)
		}
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			eachRoute(t, schema, 12, uow.Config{Retry: noRetries, LockTimeout: time.Minute, AcquireTimeout: time.Minute}, func(t *testing.T, f *fixture) {
				t.Run("plain pgx deadlocks", func(t *testing.T) {
					kit.Equal(t, "outcomes", f.crosswise(func(i int) string { return add(i, -1) }, func(i int) string { return add(1-i, 1) }), oneDeadlock)
				})
				t.Run("declared locks do not", func(t *testing.T) {
					kit.OK(t, errors.Join(kit.Parallel(32, func(worker int) (err error) {
						random := rand.New(rand.NewPCG(1, uint64(worker)))
						for i := 0; i < 12 && err == nil; i++ {
							from, to := random.IntN(8), random.IntN(8)
							unit := uow.Options{Locks: lockorder.Set{lock(from), lock(to)}}
							if i%3 == 0 {
								err = f.Apply(t.Context(), unit, uow.SQL(add(from, -1)), uow.SQL(add(to, 1)))
								continue
							}
							err = f.Do(t.Context(), unit, func(ctx context.Context, tx *uow.Tx) error {
								_, err := tx.Exec(ctx, add(from, -1))
								tx.Queue(add(to, 1))
								return err
							})
						}
						return err
					})...))
					kit.Equal(t, "total", kit.One[int](t, f.outside, "SELECT (SELECT sum(balance) FROM accounts) + (SELECT sum(balance) FROM wallets) + (SELECT sum(balance) FROM stock)"), 88_000)
				})
			})
		})
	}
}

func TestAdvisoryLocksGuardNewKeys(t *testing.T) {
	t.Parallel()
	eachRoute(t, "", 8, uow.Config{Retry: noRetries, LockTimeout: time.Minute}, func(t *testing.T, f *fixture) {
		upsert := func(key string) string {
			return "INSERT INTO notes (text) VALUES ('" + key + "') ON CONFLICT DO NOTHING"
		}
		kit.Equal(t, "plain upserts", f.crosswise(func(i int) string { return upsert(fmt.Sprint(i)) }, func(i int) string { return upsert(fmt.Sprint(1 - i)) }), oneDeadlock)
		kit.OK(t, errors.Join(kit.Parallel(32, func(worker int) error {
			keys := []string{fmt.Sprint("a", worker/8), fmt.Sprint("b", worker/8)}
			first, second := keys[worker%2], keys[1-worker%2]
			return f.Do(t.Context(), uow.Options{Locks: lockorder.Set{lockorder.Advisory("note", first, second)}}, func(ctx context.Context, tx *uow.Tx) error {
				exists, err := uow.Get[bool](ctx, tx, "SELECT EXISTS (SELECT FROM notes WHERE text = $1)", first)
				if !exists {
					tx.Queue(noteSQL, first)
				}
				tx.Queue(upsert(second))
				return err
			})
		})...))
		kit.Equal(t, "rows", kit.One[int](t, f.outside, "SELECT count(*) FROM notes"), 10)
	})
}

func TestADoubleClickIsOneSuccessAndOneUniqueViolation(t *testing.T) {
	t.Parallel()
	eachRoute(t, "CREATE TABLE payments (account bigint REFERENCES accounts, click int, UNIQUE (account, click))", 2, uow.Config{Retry: noRetries}, func(t *testing.T, f *fixture) {
		kit.Equal(t, "child first", f.crosswise(func(i int) string { return fmt.Sprintf("INSERT INTO payments VALUES (1, %d)", i) },
			func(int) string { return "SELECT FROM accounts WHERE id = 1 FOR UPDATE" }), oneDeadlock)
		kit.Equal(t, "parent declared", codes(kit.Parallel(2, func(int) error {
			return f.Do(t.Context(), uow.Options{Locks: lockorder.Set{accounts.ForUpdate(2)}}, func(_ context.Context, tx *uow.Tx) error {
				tx.Queue("INSERT INTO payments VALUES (2, 0)")
				tx.Queue(addSQL, 2, -100)
				return nil
			})
		})), map[string]int{"ok": 1, "23505": 1})
		kit.Equal(t, "balance", kit.One[int](t, f.outside, "SELECT balance FROM accounts WHERE id = 2"), 900)
	})
}

func TestAMissingRowStopsTheUnit(t *testing.T) {
	t.Parallel()
	kit.EachMode(t, func(t *testing.T, mode pgx.QueryExecMode) {
		f := newFixture(t, 1, uow.Config{}, inMode(mode))
		many := make([]int64, 40)
		for i := range many {
			many[i] = int64(i + 1)
		}
		for _, present := range [][]int64{nil, {1, 2}, many} {
			locks := lockorder.Set{accounts.ForUpdate(present...), accounts.ForUpdate(50).AllowMissing()}
			kit.OK(t, f.Apply(t.Context(), uow.Options{Locks: locks}, uow.SQL(noteSQL, "applied")))
			unit := uow.Options{Locks: append(locks, accounts.ForShare(99, -1))}
			for _, err := range []error{
				f.Do(t.Context(), unit, unreachable(t)),
				f.do(func(ctx context.Context, tx *uow.Tx) error { return tx.Do(ctx, unit, unreachable(t)) }),
				f.Apply(t.Context(), unit, uow.SQL(noteSQL, "missing")),
				f.Apply(t.Context(), unit, uow.SQL("SET LOCAL work_mem = 1024"), uow.SQL(noteSQL, "missing")),
			} {
				kit.Is(t, err, lockorder.ErrMissing)
				kit.Says(t, err, "accounts has no row with id 99, -1 (")
			}
			f.wantNotes("applied")
		}
	})
}

func TestALockTimeoutNamesItsTableAndBoundsAColdPrepare(t *testing.T) {
	t.Parallel()
	kit.EachMode(t, func(t *testing.T, mode pgx.QueryExecMode) {
		f := newFixture(t, 1, uow.Config{Retry: retry.Policy{MaxAttempts: 2}}, inMode(mode))
		unit := uow.Options{Name: "pay", Locks: lockorder.Set{accounts.ForUpdate(1)}, LockTimeout: 20 * time.Millisecond}
		for _, holder := range []string{"LOCK accounts", "UPDATE accounts SET balance = 1"} {
			release := kit.Hold(t, f.dsn, holder)
			for _, err := range []error{f.Do(t.Context(), unit, unreachable(t)), f.Apply(t.Context(), unit, uow.SQL(noteSQL, "late"))} {
				kit.Code(t, err, "55P03")
				kit.Is(t, err, retry.ErrExhausted)
				kit.Says(t, err, `uow: unit "pay": gave up after 2 attempts`, "accounts")
			}
			release()
		}
		f.wantNotes()
	})
}

func TestBadUnitsAreRefusedBeforeAnySQL(t *testing.T) {
	t.Parallel()
	f, ctx := newFixture(t, 1, uow.Config{}), t.Context()
	kit.OK(t, f.Do(ctx, uow.Options{Locks: lockorder.Set{accounts.ForShare(1)}}, noting("first")))
	acquired := f.Pool().Stat().AcquireCount()
	advisory := lockorder.Set{lockorder.AdvisoryID(1)}
	for want, o := range map[string]uow.Options{
		"NUL":                      {Name: "a\x00"},
		"no isolation level":       {Isolation: "serializable; DROP TABLE notes"},
		"MaxAttempts":              {Retry: &retry.Policy{MaxAttempts: -1}},
		"needs READ COMMITTED":     {Isolation: pgx.RepeatableRead, Locks: advisory},
		"read-only transaction":    {ReadOnly: true, Locks: lockorder.Set{accounts.ForShare(1)}},
		"two keys, id and balance": {Locks: lockorder.Set{lockorder.NewTable[int]("public.accounts", "balance").ForUpdate(1)}},
		"two ranks, 0 and 3":       {Locks: lockorder.Set{accounts.WithRank(3).ForUpdate(1)}},
	} {
		kit.Says(t, f.Do(ctx, o, unreachable(t)), want)
		kit.Says(t, f.Apply(ctx, o, uow.SQL(noteSQL, "bad")), want)
	}
	kit.Says(t, f.Do(ctx, plain, nil), "uow_test.TestBadUnitsAreRefusedBeforeAnySQL", "callback is nil")
	kit.Says(t, errorOf(uow.Value[int](ctx, f, plain, nil)), "callback is nil")
	kit.Says(t, errorOf(uow.Run(ctx, f, plain, uow.Work[int, int]{})), "callback is nil")
	kit.Says(t, errorOf(uow.Batches(ctx, f.DB, plain, nil)), "callback is nil")
	kit.Says(t, reading(ctx, nil, nil), "Runner is nil")
	kit.Says(t, f.Apply(ctx, uow.Options{Locks: lockorder.Set{accounts.ForUpdate(1).Into(new([]account))}}), "drop Into")
	kit.Says(t, f.Apply(ctx, plain, uow.SQL(noteSQL, "bad"), uow.SQL("COMMIT")), "transaction control", "declared_test.go")
	kit.Says(t, f.Apply(ctx, plain, uow.Statement{}), "statement 1 is empty")
	kit.Equal(t, "connections taken", f.Pool().Stat().AcquireCount(), acquired)

	kit.Says(t, errorOf(uow.New(nil, uow.Config{})), "pool is nil")
	kit.Says(t, errorOf(uow.New(f.Pool(), uow.Config{Retry: retry.Policy{MaxInterval: -1}})), "Config.Retry")
	for _, dsn := range []string{"postgres://me:hunter2@127.0.0.1:x/db", "host=127.0.0.1 password = hunter2 port=x", "postgres://me:hun/ter2@127.0.0.1/db"} {
		if _, err := uow.Open(ctx, dsn, uow.Config{}); err == nil || strings.Contains(err.Error(), "hun") {
			t.Errorf("Open gave %v", err)
		}
	}

	strict := fixtureOn(t, f.dsn+"&default_transaction_isolation=serializable", 1, uow.Config{})
	kit.Says(t, strict.Do(ctx, uow.Options{Locks: advisory}, unreachable(t)), "needs READ COMMITTED")
	kit.Says(t, strict.Apply(ctx, uow.Options{Locks: advisory}, uow.SQL(noteSQL, "bad")), "needs READ COMMITTED")
	f.wantNotes("first")
}

func TestApplyLocksManyOptionalKeysWhateverIsRequired(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 1, uow.Config{LockTimeout: 20 * time.Millisecond, Retry: noRetries})
	defer kit.Hold(t, f.dsn, "SELECT FROM accounts WHERE id = 30 FOR UPDATE")()
	optional := accounts.ForUpdate(kit.One[[]int64](t, f.outside, "SELECT array_agg(id) FROM accounts")...).AllowMissing()
	for _, required := range []lockorder.Lock{accounts.ForUpdate(), accounts.ForUpdate(1)} {
		kit.Code(t, f.Apply(t.Context(), uow.Options{Locks: lockorder.Set{required, optional}}), "55P03")
	}
}
