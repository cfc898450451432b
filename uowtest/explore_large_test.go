package uowtest_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/optimistic"
	"github.com/pguow/pguow/uow"
	"github.com/pguow/pguow/uowtest"
)

const store = `
	CREATE TABLE customers (id int PRIMARY KEY, credit int NOT NULL, seen timestamptz);
	CREATE TABLE products (id int PRIMARY KEY, price int NOT NULL);
	CREATE TABLE stock (id int PRIMARY KEY REFERENCES products, units int NOT NULL);
	CREATE TABLE orders (id serial PRIMARY KEY, customer int REFERENCES customers, state text, placed timestamptz DEFAULT now());
	CREATE TABLE lines (order_id int REFERENCES orders ON DELETE CASCADE, product int REFERENCES products, PRIMARY KEY (order_id, product));
	CREATE TABLE events (id uuid DEFAULT gen_random_uuid(), what text);
	INSERT INTO customers VALUES (1, 100), (2, 100);
	INSERT INTO products VALUES (1, 5), (2, 5), (3, 5), (4, 5);
	INSERT INTO stock SELECT id, 10 FROM products;
	INSERT INTO orders (customer, state) VALUES (1, 'paid'), (2, 'paid');
	INSERT INTO lines VALUES (1, 1), (2, 2);`

// checkout has 12 statements.
func checkout(customer, first, second int) []string {
	return fill([]string{
		`SELECT credit FROM customers WHERE id = {c}`,
		`SELECT price FROM products WHERE id = {1}`,
		`SELECT price FROM products WHERE id = {2}`,
		`SELECT count(*) FROM orders WHERE customer = {c}`,
		`INSERT INTO orders (customer, state) VALUES ({c}, 'new') RETURNING id, placed`,
		`INSERT INTO lines VALUES (lastval(), {1})`,
		`INSERT INTO lines VALUES (lastval(), {2})`,
		`UPDATE customers SET credit = credit - 10, seen = now() WHERE id = {c}`,
		`UPDATE stock SET units = units - 1 WHERE id = {1}`,
		`UPDATE stock SET units = units - 1 WHERE id = {2}`,
		`UPDATE orders SET state = 'paid' WHERE id = lastval()`,
		`INSERT INTO events (what) VALUES ('paid')`,
	}, customer, first, second)
}

// refund has 11 statements.
func refund(customer, first, second int) []string {
	return fill([]string{
		`SELECT state FROM orders WHERE id = {c} FOR NO KEY UPDATE`,
		`SELECT product FROM lines WHERE order_id = {c} ORDER BY 1`,
		`SELECT price FROM products WHERE id = {1}`,
		`SELECT credit FROM customers WHERE id = {c}`,
		`INSERT INTO orders (customer, state) VALUES ({c}, 'credit note') RETURNING id`,
		`UPDATE customers SET credit = credit + 10, seen = now() WHERE id = {c}`,
		`UPDATE stock SET units = units + 1 WHERE id = {1}`,
		`UPDATE stock SET units = units + 1 WHERE id = {2}`,
		`DELETE FROM lines WHERE order_id = {c}`,
		`UPDATE orders SET state = 'refunded' WHERE id = {c}`,
		`INSERT INTO events (what) VALUES ('refunded')`,
	}, customer, first, second)
}

func fill(statements []string, customer, first, second int) []string {
	values := strings.NewReplacer("{c}", fmt.Sprint(customer), "{1}", fmt.Sprint(first), "{2}", fmt.Sprint(second))
	for i, sql := range statements {
		statements[i] = values.Replace(sql)
	}
	return statements
}

func bumps(id, times int) []string { return slices.Repeat([]string{bump(id)}, times) }

func atLevel(level pgx.TxIsoLevel, statements ...string) actor {
	return func(ctx context.Context, pool *pgxpool.Pool) error {
		return pgx.BeginTxFunc(ctx, pool, pgx.TxOptions{IsoLevel: level}, func(tx pgx.Tx) error { return execAll(ctx, tx, statements...) })
	}
}

// inUnit queues the last statement.
func inUnit(o uow.Options, statements ...string) actor {
	last := len(statements) - 1
	return withDB(func(ctx context.Context, db *uow.DB) error {
		return db.Do(ctx, o, func(ctx context.Context, tx *uow.Tx) error {
			defer tx.Queue(statements[last])
			return execAll(ctx, tx, statements[:last]...)
		})
	})
}

// largeScenarios are all correct.
func largeScenarios() map[string]uowtest.Scenario {
	shop := func(a, b actor) uowtest.Scenario {
		return uowtest.Scenario{Schema: store, Actors: cast{"a": a, "b": b}, Check: yields(`SELECT sum(credit) + 5 * (SELECT sum(units) FROM stock) FROM customers`, "400", "380", "420")}
	}
	three := func(run func(...string) actor, steps func(own int) []string) uowtest.Scenario {
		return uowtest.Scenario{
			Schema: threeRows + `INSERT INTO items VALUES (4); CREATE TABLE t1 AS TABLE items; CREATE TABLE t2 AS TABLE items; CREATE TABLE t3 AS TABLE items`,
			Actors: cast{"a": run(steps(1)...), "b": run(steps(2)...), "c": run(steps(3)...)},
			Check:  yields(`SELECT sum(n) FROM (TABLE items UNION ALL TABLE t1 UNION ALL TABLE t2 UNION ALL TABLE t3) every`, "15"),
		}
	}
	ownTable := func(own int) []string {
		return slices.Repeat([]string{fmt.Sprintf(`UPDATE t%d SET n = n + 1 WHERE id = 1`, own)}, 5)
	}
	ownRow := func(own int) []string { return bumps(own, 5) }
	hotRow := func(own int) []string { return slices.Insert(bumps(own, 4), 3, bump(4)) }
	customer := func(id int) uow.Options {
		return uow.Options{Locks: lockorder.Set{lockorder.NewTable[int]("customers", "id").ForNoKeyUpdate(id)}}
	}
	bounded := shop(atLevel(pgx.Serializable, checkout(1, 1, 2)...), atLevel(pgx.Serializable, refund(2, 1, 2)...))
	bounded.Interruptions = 3
	return map[string]uowtest.Scenario{
		"pair/own_rows_of_one_table":        {Schema: threeRows, Actors: cast{"a": inTx(bumps(1, 12)...), "b": inTx(bumps(2, 11)...)}, Check: yields(`SELECT sum(n) FROM items`, "23")},
		"pair/own_rows_with_no_transaction": {Schema: threeRows, Actors: cast{"a": oneByOne(bumps(1, 12)...), "b": oneByOne(bumps(2, 11)...)}, Check: yields(`SELECT sum(n) FROM items`, "23")},
		"pair/shop_other_rows":              shop(inTx(checkout(1, 1, 2)...), inTx(refund(2, 3, 4)...)),
		"pair/shop_same_stock":              shop(inTx(checkout(1, 1, 2)...), inTx(refund(2, 1, 2)...)),
		"pair/shop_same_stock_as_units":     shop(inUnit(customer(1), checkout(1, 1, 2)...), inUnit(customer(2), refund(2, 1, 2)...)),
		"pair/shop_repeatable_read":         shop(atLevel(pgx.RepeatableRead, checkout(1, 1, 2)...), atLevel(pgx.RepeatableRead, refund(2, 1, 2)...)),
		"pair/shop_serializable_bounded":    bounded,
		"pair/shop_serializable":            shop(atLevel(pgx.Serializable, checkout(1, 1, 2)...), atLevel(pgx.Serializable, refund(2, 1, 2)...)),
		"pair/shop_with_no_transaction":     shop(oneByOne(checkout(1, 1, 2)...), oneByOne(refund(2, 1, 2)...)),
		"three/own_tables":                  three(inTx, ownTable),
		"three/own_tables_no_transaction":   three(oneByOne, ownTable),
		"three/own_rows":                    three(inTx, ownRow),
		"three/own_rows_no_transaction":     three(oneByOne, ownRow),
		"three/one_row_in_common":           three(inTx, hotRow),
	}
}

func TestMethodsOfRealLengthAreCleared(t *testing.T) {
	for _, name := range []string{"pair/shop_same_stock_as_units", "three/own_rows_no_transaction"} {
		t.Run(name, func(t *testing.T) {
			if got := wantKinds(t, largeScenarios()[name]).Schedules; got > 200 {
				t.Errorf("ran %d schedules", got)
			}
		})
	}
}

func TestTheLibrarysOwnSQLCanBeSkipped(t *testing.T) {
	type item struct{ ID, Version int }
	versioned := optimistic.NewTable[item](lockorder.NewTable[int]("versioned", "id"))
	everything := func(id int) actor {
		return withDB(func(ctx context.Context, db *uow.DB) error {
			o := uow.Options{Locks: lockorder.Set{items.ForNoKeyUpdate(id)}, Settings: map[string]string{"app.tenant": "one"}}
			err := errors.Join(execAll(ctx, db.Pool(), idles(4)...), db.Apply(ctx, o, uow.SQL(bump(id))))
			return errors.Join(err, db.Do(ctx, uow.Options{Isolation: pgx.Serializable}, func(ctx context.Context, tx *uow.Tx) error {
				_, err := versioned.Get(ctx, tx, 1)
				return err
			}))
		})
	}
	verify := &transcript{TB: t}
	uowtest.Verify(verify, uowtest.Scenario{
		Schema: threeRows + `CREATE TABLE versioned AS SELECT 1 AS id, 1 AS version`, Actors: cast{"a": everything(1), "b": everything(2)},
		Check: yields(`SELECT sum(n) FROM items`, "2"), MaxSchedules: 200, Timeout: patience,
	})
	testkit.Equal(t, "what Verify said", verify.errors+verify.logs, "")
}

func idles(n int) []string { return slices.Repeat([]string{`SELECT`}, n) }

// The reader sees 0, 1 and 2 only if each actor is interrupted twice.
func TestInterruptionsBoundALargeSearch(t *testing.T) {
	s := uowtest.Scenario{
		Schema: threeRows + `CREATE TABLE seen (n int)`,
		Actors: cast{
			"writer": oneByOne(slices.Concat(idles(8), bumps(1, 3))...),
			"reader": oneByOne(slices.Concat(idles(8), slices.Repeat([]string{`INSERT INTO seen SELECT sum(n) FROM items`}, 3))...),
		},
		Check:        yields(`SELECT array_agg(n ORDER BY n) <> '{0,1,2}' FROM seen`, "true"),
		MaxSchedules: 200,
	}
	for limit, want := range map[int][]uowtest.Kind{3: nil, 4: {uowtest.BrokenInvariant}} {
		s.Interruptions = limit
		wantKinds(t, s, want...)
	}
}

func TestInterruptionsMakeASearchComplete(t *testing.T) {
	var orders []string
	s := orderRecorder(map[string]int{"a": 3, "b": 3}, &orders)
	s.MaxSchedules = 7
	verify := &transcript{TB: t}
	uowtest.Verify(verify, s)
	wantText(t, verify.errors, "set Interruptions: 1")

	orders, s.Interruptions = nil, 1
	wantKinds(t, s)
	testkit.Equal(t, "orders", orders, []string{"aaabbb", "bbbaaa", "abbbaa", "aabbba", "baaabb", "bbaaab"})
}

func TestALargeSearchRunsEachScheduleWithOneInterruption(t *testing.T) {
	var counter int
	increment := func(ctx context.Context, pool *pgxpool.Pool) error {
		err := execAll(ctx, pool, idles(6)...)
		read := counter
		err = errors.Join(err, execAll(ctx, pool, `SELECT`))
		counter = read + 1
		return err
	}
	wantKinds(t, uowtest.Scenario{Actors: cast{"a": increment, "b": increment}, Check: func(context.Context, *pgxpool.Pool) error {
		defer func() { counter = 0 }()
		if counter != 2 {
			return errors.New("an increment was lost")
		}
		return nil
	}}, uowtest.BrokenInvariant)
}

func TestSharedGoStateEndsTheSkippingAndRandomValuesDoNot(t *testing.T) {
	next := 0
	numbered := func(ctx context.Context, pool *pgxpool.Pool) (err error) {
		for range 7 {
			next++
			_, execErr := pool.Exec(ctx, `SELECT $1::int`, next)
			err = errors.Join(err, execErr)
		}
		return err
	}
	s := uowtest.Scenario{Actors: cast{"a": numbered, "b": numbered}, MaxSchedules: 60}
	wantKinds(t, s) // the numbers are never the same

	s.Check = func(context.Context, *pgxpool.Pool) error { next = 0; return nil }
	next = 0
	verify := &transcript{TB: t}
	uowtest.Verify(verify, s)
	wantText(t, verify.errors, "MaxSchedules (60)")
	wantText(t, verify.logs, "no schedule could be skipped", "shared Go variable", "SELECT $1::int at explore_large_test.go")
}

func TestRowsInAnotherOrderDoNotEndTheSkipping(t *testing.T) {
	unordered := func(id int) actor { return oneByOne(append(bumps(id, 6), `SELECT id FROM items`)...) }
	wantKinds(t, uowtest.Scenario{Schema: threeRows, Actors: cast{"a": unordered(1), "b": unordered(2)}, MaxSchedules: 200})
}

func TestAFindingSoonEndsASearchThatCannotFinish(t *testing.T) {
	s := orderRecorder(map[string]int{"a": 9, "b": 9}, new([]string))
	s.Check, s.Timeout = yields(`SELECT who FROM log WHERE id = 1`, "a"), 16*time.Second
	verify := &transcript{TB: t}
	uowtest.Verify(verify, s)
	wantText(t, verify.errors, "broken invariant", "it has a finding and is too large to finish soon")
}

func BenchmarkExploreLarge(b *testing.B) {
	uowtest.NewDatabase(b, "") // starts the server
	scenarios := largeScenarios()
	for _, name := range slices.Sorted(maps.Keys(scenarios)) {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				report := uowtest.Explore(b, scenarios[name])
				if len(report.Findings) > 0 {
					b.Fatal(report.Findings)
				}
				b.ReportMetric(float64(report.Schedules), "schedules")
			}
		})
	}
}
