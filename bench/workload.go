package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/jackc/pgx/v5"
)

const (
	lockedColumns = `(id bigint PRIMARY KEY, amount bigint NOT NULL CHECK (amount >= 0), version bigint NOT NULL DEFAULT 0)`
	schema        = `
CREATE TABLE accounts ` + lockedColumns + `;
CREATE TABLE districts ` + lockedColumns + `;
CREATE TABLE stock ` + lockedColumns + `;
CREATE TABLE transfers (sender bigint NOT NULL, receiver bigint NOT NULL, cents bigint NOT NULL);
CREATE TABLE orders (district bigint, id bigint, lines bigint NOT NULL, PRIMARY KEY (district, id));
CREATE TABLE order_lines (district bigint, order_id bigint, item bigint, quantity bigint NOT NULL, PRIMARY KEY (district, order_id, item));`

	opening = "1000000000" // more than any run can spend

	districtCount, itemCount = 10, 10_000
	minLines, maxLines       = 5, maxClaim
)

var (
	accounts, districts, stock = newTable("accounts"), newTable("districts"), newTable("stock")

	insertTransfer = newQuery(`INSERT INTO transfers VALUES (?, ?, ?)`)
	// An order takes its number from the district's row in SQL, so that Apply can run the same text.
	insertOrder = newQuery(`INSERT INTO orders SELECT id, amount, ? FROM districts WHERE id = ?`)
	insertLines = func() (byCount [maxLines + 1]*query) {
		for n := minLines; n <= maxLines; n++ {
			byCount[n] = newQuery(`INSERT INTO order_lines SELECT d.id, d.amount, l.* FROM districts d, (VALUES ` +
				listOf(n, "(CAST(? AS bigint), CAST(? AS bigint))") + `) l WHERE d.id = ?`)
		}
		return byCount
	}()
)

type workload struct {
	name       string
	reset      string // SQL that leaves the tables as new, in new files
	next       func(*rand.Rand) *job
	ledger     string // SQL for the number of jobs that the tables record
	invariants []invariant
}

// An invariant holds when its SQL finds no rows.
type invariant struct{ name, violations string }

func refill(table string, rows int64, amount string) string {
	return fmt.Sprintf(`TRUNCATE %[1]s; INSERT INTO %[1]s SELECT id, %[3]s FROM generate_series(1, %[2]d) id; ANALYZE %[1]s;`, table, rows, amount)
}

func transfers(rows int64) workload {
	return workload{
		name:  fmt.Sprint("transfer-", rows),
		reset: `TRUNCATE transfers;` + refill("accounts", rows, opening),
		next: func(r *rand.Rand) *job {
			pair := distinct(r, 2, rows)
			return transfer(pair[0], pair[1], 1+r.Int64N(100))
		},
		ledger: `SELECT count(*) FROM transfers`,
		invariants: []invariant{
			{"the total is unchanged", fmt.Sprintf(`SELECT FROM accounts HAVING sum(amount) IS DISTINCT FROM %d::bigint * %s`, rows, opening)},
			{"each balance follows from the transfers", `SELECT FROM (SELECT id, amount FROM accounts
				UNION ALL SELECT sender, cents FROM transfers UNION ALL SELECT receiver, -cents FROM transfers) entries
				GROUP BY id HAVING sum(amount) <> ` + opening},
		},
	}
}

// skewed draws the accounts of its transfers from a Zipf distribution.
func skewed() workload {
	const rows, exponent = 10_000, 1.1
	w := transfers(rows)
	w.name, w.next = "zipf", func(r *rand.Rand) *job {
		zipf := rand.NewZipf(r, exponent, 1, rows-1)
		for {
			if from, to := 1+int64(zipf.Uint64()), 1+int64(zipf.Uint64()); from != to {
				return transfer(from, to, 1+r.Int64N(100))
			}
		}
	}
	return w
}

// threeParts adds one to a row of each of three tables.
func threeParts() workload {
	const rows = 10_000
	return workload{
		name:  "composed",
		reset: refill("accounts", rows, "0") + refill("districts", rows, "0") + refill("stock", rows, "0"),
		next: func(r *rand.Rand) *job {
			j := &job{}
			for _, t := range []*table{accounts, districts, stock} {
				j.change(t, []int64{1 + r.Int64N(rows)}, []int64{1})
			}
			return j
		},
		ledger: `SELECT sum(amount) FROM accounts`,
		invariants: []invariant{{"the three parts commit together", `SELECT FROM accounts
			HAVING sum(amount) <> (SELECT sum(amount) FROM districts) OR sum(amount) <> (SELECT sum(amount) FROM stock)`}},
	}
}

func transfer(from, to, cents int64) *job {
	j := &job{inserts: []statement{{insertTransfer, []any{from, to, cents}}}}
	j.change(accounts, []int64{from, to}, []int64{-cents, cents})
	return j
}

// orders has the shape of TPC-C's New-Order.
func orders() workload {
	return workload{
		name:   "order",
		reset:  `TRUNCATE orders, order_lines;` + refill("districts", districtCount, "0") + refill("stock", itemCount, opening),
		next:   order,
		ledger: `SELECT count(*) FROM orders`,
		invariants: []invariant{
			{"order numbers have no gaps", `SELECT FROM districts d LEFT JOIN orders o ON o.district = d.id
				GROUP BY d.id HAVING count(o.id) <> d.amount OR max(o.id) <> d.amount`},
			{"each order has its lines", `SELECT FROM (SELECT district, id, lines FROM orders
				UNION ALL SELECT district, order_id, -1 FROM order_lines) entries GROUP BY district, id HAVING sum(lines) <> 0`},
			{"the stock follows from the lines", `SELECT FROM (SELECT id, amount FROM stock
				UNION ALL SELECT item, quantity FROM order_lines) entries GROUP BY id HAVING sum(amount) <> ` + opening},
		},
	}
}

func order(r *rand.Rand) *job {
	district := 1 + r.Int64N(districtCount)
	items := distinct(r, minLines+r.IntN(maxLines-minLines+1), itemCount)
	taken, lines := make([]int64, len(items)), make([]any, 0, 2*len(items)+1)
	for i, item := range items {
		quantity := 1 + r.Int64N(10)
		taken[i], lines = -quantity, append(lines, item, quantity)
	}
	j := &job{inserts: []statement{
		{insertOrder, []any{int64(len(items)), district}},
		{insertLines[len(items)], append(lines, district)},
	}}
	j.change(districts, []int64{district}, []int64{1})
	j.change(stock, items, taken)
	return j
}

// counter adds one to a single versioned row.
func counter() workload {
	return workload{
		name:  "counter",
		reset: refill("accounts", 1, "0"),
		next: func(*rand.Rand) *job {
			j := &job{}
			j.change(accounts, []int64{1}, []int64{1})
			return j
		},
		ledger:     `SELECT amount FROM accounts`,
		invariants: []invariant{{"each update raised the version", `SELECT FROM accounts WHERE version <> amount`}},
	}
}

// distinct returns n different keys from 1 to most, in no order.
func distinct(r *rand.Rand, n int, most int64) []int64 {
	keys := make([]int64, 0, n)
	for len(keys) < n {
		if key := 1 + r.Int64N(most); !slices.Contains(keys, key) {
			keys = append(keys, key)
		}
	}
	return keys
}

// audit checks the tables against each other, and against the commits that the clients saw.
func (w workload) audit(ctx context.Context, conn *pgx.Conn, commits int) error {
	var n int
	if err := conn.QueryRow(ctx, w.ledger).Scan(&n); err != nil {
		return err
	}
	if n != commits {
		return fmt.Errorf("broken invariant: the clients saw %d commits, and the tables record %d", commits, n)
	}
	for _, inv := range w.invariants {
		if err := conn.QueryRow(ctx, `SELECT count(*) FROM (`+inv.violations+`) violations`).Scan(&n); err != nil {
			return err
		}
		if n > 0 {
			return fmt.Errorf("broken invariant %q: %d violations", inv.name, n)
		}
	}
	return nil
}
