package citus

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	. "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/internal/testenv/wireproxy"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/uow"
)

var layouts = map[string]string{
	"distributed":                distribute,
	"distributed by another key": `ALTER TABLE accounts DROP CONSTRAINT accounts_pkey; SELECT create_distributed_table('accounts', 'email')`,
	"reference":                  `SELECT create_reference_table('accounts')`,
	"local":                      `SELECT`,
	"local, known to Citus":      `SELECT citus_add_local_table_to_metadata('accounts')`,
}

func TestOneProgramOnEachKindOfTable(t *testing.T) {
	for name, layout := range layouts {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, uow.Config{}, accountsSchema, layout)
			r.eachMode(uow.Config{Retry: once}, func(t *testing.T, db *uow.DB) {
				ctx, before := t.Context(), r.balance(2)
				OK(t, transfer(ctx, db, 9, 2))
				OK(t, apply(ctx, db, 9, 2))
				Equal(t, "balance", r.balance(2), before+2)

				many := make([]int64, 30)
				for i := range many {
					many[i] = int64(30 - i)
				}
				var rows, mixed []account
				var byID map[int64]account
				OK(t, db.Do(ctx, with(accounts.ForUpdate(many...).Into(&rows), accounts.ForUpdate(3, 99).AllowMissing().Into(&byID)), nothing))
				Equal(t, "rows", ids(rows), slices.Sorted(slices.Values(many)))
				Equal(t, "map", byID, map[int64]account{3: {3, 100, 0}})

				OK(t, db.Do(ctx, uow.Options{}, func(ctx context.Context, tx *uow.Tx) error {
					return errors.Join(
						tx.Lock(ctx, byEmail.ForKeyShare("93@", "95@").Into(&mixed), accounts.Where("balance > 0").ForKeyShare(7, 6).Into(&mixed)),
						tx.Lock(ctx, accounts.ForKeyShare(2, 1)))
				}))
				Equal(t, "rows by two lookups", ids(mixed), []int64{5, 6, 7})

				OK(t, pgx.BeginFunc(ctx, db.Pool(), func(tx pgx.Tx) error { return lockorder.Acquire(ctx, tx, accounts.ForUpdate(8, 4).Into(&rows)) }))
				Equal(t, "rows of Acquire", ids(rows), []int64{4, 8})

				for _, err := range []error{transfer(ctx, db, 2, 99), apply(ctx, db, 2, 99)} {
					missing, _ := errors.AsType[*lockorder.MissingError](err)
					if missing == nil || fmt.Sprint(missing.Keys) != "[99]" {
						t.Errorf("got %v, want account 99 to be missing", err)
					}
				}
				Equal(t, "balance", r.balance(2), before+2)
			})
		})
	}
}

func TestRoundTrips(t *testing.T) {
	r := newRig(t, uow.Config{}, accountsSchema, distribute)
	a, b := r.onTwoWorkers()
	db := r.open(uow.Config{}, "&pool_max_conns=1")
	for want, run := range map[int64]func() error{
		1: func() error { return apply(t.Context(), db, a, b) },
		2: func() error { return transfer(t.Context(), db, a, b) },
		3: func() error { return db.Do(t.Context(), with(byEmail.ForUpdate("99@", "98@")), nothing) },
	} {
		OK(t, run())
		before := r.proxy.RoundTrips()
		OK(t, run())
		Equal(t, "round trips", r.proxy.RoundTrips()-before, want)
	}
}

func TestEachKeyGetsAStatementInOrder(t *testing.T) {
	for layout, want := range map[string][]string{distribute: {"-5", "2", "10"}, "SELECT": {"-5,2,10,10"}} {
		t.Run(layout, func(t *testing.T) {
			r := newRig(t, uow.Config{}, accountsSchema, layout)
			var keys []string
			list := regexp.MustCompile(`IN \((.*)\) ORDER BY .* FOR UPDATE`)
			r.proxy.Inject(wireproxy.Fault{Match: func(sql string) bool {
				for _, found := range list.FindAllStringSubmatch(strings.ReplaceAll(sql, ";", "\n"), -1) {
					keys = append(keys, strings.NewReplacer(" ", "", "'", "", "::int8", "").Replace(found[1]))
				}
				return false
			}})
			db := r.open(uow.Config{}, "&default_query_exec_mode=simple_protocol")
			OK(t, db.Do(t.Context(), with(accounts.ForUpdate(10, -5, 2).AllowMissing()), nothing))
			r.proxy.Close()
			Equal(t, "keys", keys, want)
		})
	}
}

// While a unit waits for one key it holds all that the server sorts before it, and none after.
func TestKeysAreLockedInTheServersOrder(t *testing.T) {
	const u = "0000000-0000-0000-0000-000000000000"
	for name, c := range map[string]struct {
		column string
		sorted []string
	}{
		"text":    {`text COLLATE "en-x-icu"`, []string{"a", "B", "c", "D"}},
		"uuid":    {"uuid", []string{"1" + u, "a" + u, "B" + u, "c" + u}},
		"numeric": {"numeric", []string{"-1", "9", "10", "100"}},
	} {
		t.Run(name, func(t *testing.T) {
			if name == "text" && !One[bool](t, newRig(t, uow.Config{}).side, `SELECT EXISTS (SELECT FROM pg_collation WHERE collname = 'en-x-icu')`) {
				t.Skip("this server was built without ICU")
			}
			r := newRig(t, uow.Config{Retry: once}, `CREATE TABLE things (k `+c.column+` PRIMARY KEY)`, `SELECT create_distributed_table('things', 'k')`)
			for _, k := range c.sorted {
				Exec(t, r.side, `INSERT INTO things VALUES ('`+k+`')`)
			}
			commit := Hold(t, r.dsn, `SELECT FROM things WHERE k = '`+c.sorted[2]+`' FOR UPDATE`)
			things := lockorder.NewTable[string]("things", "k")
			wait := Go(func() error {
				return r.db.Do(t.Context(), with(things.ForUpdate(slices.Sorted(slices.Values(c.sorted))...)), nothing)
			})
			r.awaitBlocked()
			for i, k := range c.sorted {
				Equal(t, k+" is locked", r.locked(`things WHERE k = '`+k+`'`), i <= 2)
			}
			commit()
			OK(t, wait())
		})
	}
}

func TestThirtyKeysOfOneTenant(t *testing.T) {
	r := newRig(t, uow.Config{}, `CREATE TABLE items (tenant text, id int, PRIMARY KEY (tenant, id))`, `SELECT create_distributed_table('items', 'tenant')`,
		`INSERT INTO items SELECT tenant, id FROM unnest('{a,b}'::text[]) tenant, generate_series(1, 30) id`)
	type item struct {
		Tenant string
		ID     int
	}
	items := lockorder.NewTable[item]("items", "tenant", "id")
	var keys, rows, all []item
	for id := range 30 {
		keys = append(keys, item{"a", id + 1})
	}
	OK(t, r.db.Do(t.Context(), with(items.ForUpdate(keys...).Into(&rows)), nothing))
	Equal(t, "rows", rows, keys)
	OK(t, r.db.Do(t.Context(), with(lockorder.By[string](items, "tenant").ForUpdate("a").Into(&all)), nothing))
	Equal(t, "rows by tenant", all, keys)
}

func TestACrowdDoesNotDeadlock(t *testing.T) {
	r := newRig(t, uow.Config{Retry: once}, accountsSchema, distribute)
	OK(t, errors.Join(Parallel(6, func(i int) (err error) {
		random := rand.New(rand.NewPCG(1, uint64(i)))
		for n := 0; n < 25 && err == nil; n++ {
			from := 1 + random.Int64N(5)
			switch to := 1 + (from+random.Int64N(4))%5; n % 3 {
			case 0:
				err = transfer(t.Context(), r.db, from, to)
			case 1:
				err = apply(t.Context(), r.db, from, to)
			default:
				locks := with(byEmail.ForNoKeyUpdate(fmt.Sprint(100-from, "@"), fmt.Sprint(100-to, "@")))
				err = r.db.Apply(t.Context(), locks, uow.SQL(addSQL, from, -1), uow.SQL(addSQL, to, 1))
			}
		}
		return err
	})...))
	Equal(t, "sum", One[int](t, r.side, `SELECT sum(balance)::int FROM accounts`), 4000)
}

func TestADistributedDeadlockIsRetried(t *testing.T) {
	r := onCluster(t, uow.Config{LockTimeout: time.Minute}, accountsSchema, distribute)
	a, b := r.onTwoWorkers()
	cross := func(o uow.Options) error {
		arrive := Barrier(2)
		return errors.Join(Parallel(2, func(i int) error {
			order := []int64{a, b, a}[i:]
			return r.db.Do(t.Context(), o, func(ctx context.Context, tx *uow.Tx) error {
				_, err := tx.Exec(ctx, addSQL, order[0], 1)
				arrive()
				tx.Queue(addSQL, order[1], 1)
				return err
			})
		})...)
	}
	Code(t, cross(uow.Options{Retry: &once}), "40P01")
	OK(t, cross(uow.Options{}))
	Equal(t, "balance", r.balance(a), 103)
}

func TestTakenRows(t *testing.T) {
	r := newRig(t, uow.Config{}, accountsSchema, distribute)
	a, b := r.onTwoWorkers()
	commit := r.hold(a)
	Is(t, r.db.Do(t.Context(), with(accounts.ForUpdate(a, b).NoWait()), nothing), lockorder.ErrLocked)
	Is(t, r.db.Apply(t.Context(), with(accounts.ForUpdate(a, b).NoWait()), uow.SQL(addSQL, b, 1)), lockorder.ErrLocked)

	var attempts int
	wait := Go(func() error {
		return r.db.Do(t.Context(), with(accounts.ForUpdate(b)), func(ctx context.Context, tx *uow.Tx) error {
			attempts = tx.Attempt()
			return tx.Lock(ctx, accounts.ForUpdate(a))
		})
	})
	r.awaitBlocked()
	Equal(t, "the restart holds the later row", r.locked(`accounts WHERE id = $1`, b), false)
	commit()
	OK(t, wait())
	Equal(t, "attempts", attempts, 2)
}

func TestAStuckRowStopsNoOtherUnit(t *testing.T) {
	r := newRig(t, uow.Config{LockTimeout: time.Minute}, accountsSchema, distribute)
	commit := r.hold(1)
	wait := Go(func() error {
		return errors.Join(Parallel(12, func(i int) error {
			if i%3 == 0 {
				return r.db.Do(t.Context(), with(byEmail.ForUpdate("99@")), nothing)
			}
			return []func(context.Context, *uow.DB, int64, int64) error{transfer, apply}[i%2](t.Context(), r.db, 1, int64(2+i))
		})...)
	})
	r.awaitBlocked()
	for range 30 {
		OK(t, transfer(t.Context(), r.db, 30, 31))
	}
	commit()
	OK(t, wait())
	Equal(t, "balance", r.balance(1), 92)
}

func TestAReplacedRowIsLocked(t *testing.T) {
	r := newRig(t, uow.Config{}, accountsSchema, distribute)
	for _, lock := range []lockorder.Lock{accounts.ForUpdate(1, 2), byEmail.ForUpdate("99@", "98@")} {
		commit := Hold(t, r.dsn, `DELETE FROM accounts WHERE id = 1; INSERT INTO accounts VALUES (1, 7, '99@')`)
		var rows []account
		wait := Go(func() error { return r.db.Do(t.Context(), with(lock.Into(&rows)), nothing) })
		r.awaitBlocked()
		commit()
		OK(t, wait())
		Equal(t, "rows", rows, []account{{1, 7, 0}, {2, 100, 0}})
	}
}

func TestATableIsDistributedWhileTheServiceRuns(t *testing.T) {
	r := onCluster(t, uow.Config{}, accountsSchema)
	OK(t, transfer(t.Context(), r.db, 1, 2))
	Exec(t, r.side, distribute)
	OK(t, transfer(t.Context(), r.db, 1, 2))
	Equal(t, "balance", r.balance(2), 102)
}

func TestAColumnIsDroppedWhileTheServiceRuns(t *testing.T) {
	r := newRig(t, uow.Config{}, accountsSchema, `UPDATE accounts SET version = 7`, distribute)
	var rows []account
	OK(t, r.db.Do(t.Context(), with(accounts.ForUpdate(1, 2).Into(&rows)), nothing))
	Equal(t, "rows", rows, []account{{1, 100, 7}, {2, 100, 7}})
	Exec(t, r.side, `ALTER TABLE accounts DROP version`)
	OK(t, r.db.Do(t.Context(), with(accounts.ForUpdate(1, 2).Into(&rows)), nothing))
	Equal(t, "rows", rows, []account{{1, 100, 0}, {2, 100, 0}})
}

func TestWhatCannotWorkSaysSo(t *testing.T) {
	r := onCluster(t, uow.Config{}, accountsSchema, distribute, `CREATE VIEW emails AS SELECT email FROM accounts`)
	err := r.db.Do(t.Context(), with(lockorder.NewTable[string]("emails", "email").ForUpdate("99@")), nothing)
	Says(t, err, "emails", "Citus", "declare the table itself")
}

func TestTheLimitOnKeys(t *testing.T) {
	r := newRig(t, uow.Config{}, accountsSchema, distribute)
	keys := make([]int64, 10_001)
	for i := range keys {
		keys[i] = int64(i)
	}
	Says(t, r.db.Do(t.Context(), with(accounts.ForUpdate(keys...)), nothing), "10,000", "Batches")
	var rows []account
	OK(t, r.db.Do(t.Context(), with(accounts.ForUpdate(keys[1:]...).AllowMissing().Into(&rows)), nothing))
	Equal(t, "rows", len(rows), 40)
}

// A row that two lookups name has two statements. It can stop matching the second while the first waits.
func TestIntoAfterARowHasStoppedMatching(t *testing.T) {
	r := newRig(t, uow.Config{Retry: once}, accountsSchema, distribute)
	commit := Hold(t, r.dsn, `UPDATE accounts SET balance = 0 WHERE id = 1`)
	var byID map[int64]account
	funded := accounts.Where("balance > 0").ForUpdate(1).AllowMissing()
	wait := Go(func() error { return r.db.Do(t.Context(), with(accounts.ForUpdate(1, 2).Into(&byID), funded), nothing) })
	r.awaitBlocked()
	commit()
	OK(t, wait())
	Equal(t, "rows", byID, map[int64]account{1: {1, 0, 0}, 2: {2, 100, 0}})
}
