package main

import (
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/examples/shop/internal/gateway"
	"github.com/pguow/pguow/examples/shop/internal/load"
	"github.com/pguow/pguow/examples/shop/internal/store"
	"github.com/pguow/pguow/internal/testenv/pgtest"
	"github.com/pguow/pguow/retry"
)

// unitsSQL counts each product's units, on the shelves or sold.
const unitsSQL = `SELECT sum(quantity)::bigint FROM
	(SELECT product_id, quantity FROM stock WHERE warehouse_id <= 3 UNION ALL
	 SELECT product_id, quantity FROM order_items JOIN orders ON id = order_id WHERE warehouse_id <= 3) units
	GROUP BY product_id ORDER BY product_id`

func TestTwoInstancesServe100Users(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	a, b := w.launch("shop-a", nil), w.launch("shop-b", nil) // both migrate at once
	urls := []string{a.address("shop"), b.address("shop")}
	unitsBefore := rows[int64](w, unitsSQL)

	report, err := load.Run(t.Context(), load.Config{URLs: urls, Users: 100, Visits: 5, Seed: 1})
	if err != nil {
		t.Fatal(err)
	}
	t.Logf("\n%v", report)
	answers := map[string]int{}
	for _, s := range report.Samples() {
		answers[fmt.Sprint(s.Action, " ", s.Status)]++
		if s.Failed() || s.Status == 400 || s.Status == 404 || s.Action == "reorder" && s.Status != 201 {
			t.Errorf("%+v", s)
		}
	}
	if peak := report[len(report)-1].Users; peak != 100 {
		t.Errorf("the ramp ended at %d users", peak)
	}
	for _, kind := range []string{"order 201", "order 409", "reorder 201", "pay 200", "move 204", "edit 200"} {
		if answers[kind] == 0 {
			t.Errorf("the load had no %q", kind)
		}
	}

	if units := rows[int64](w, unitsSQL); !slices.Equal(units, unitsBefore) {
		t.Errorf("stock and sales add up to %v, but there were %v", units, unitsBefore)
	}
	if sold := w.number(`SELECT coalesce(sum(quantity), 0) FROM order_items WHERE product_id = 12`); sold == 0 || sold > 15 {
		t.Errorf("sold %d of the 15 samovars", sold)
	}
	if orders := w.number(`SELECT count(*) FROM orders`); orders != answers["order 201"] {
		t.Errorf("%d orders are stored, and %d were confirmed", orders, answers["order 201"])
	}
	if edits := w.number(`SELECT sum(version - 1) FROM products`); edits != answers["edit 200"] {
		t.Errorf("%d edits are stored, and %d were confirmed", edits, answers["edit 200"])
	}
	due := rows[gateway.Charge](w, `SELECT coalesce(charge_id, '') AS id, id AS order_id, 'good' AS card,
		(SELECT sum(quantity * price_cents)::bigint FROM order_items WHERE order_id = id) AS cents FROM orders ORDER BY orders.id`)
	if charged := w.gateway.Charges(); !slices.Equal(charged, due) {
		t.Errorf("due and not charged: %v; charged and not due: %v", without(due, charged), without(charged, due))
	}
	w.checkReceipts()
	for _, in := range []*instance{a, b} {
		if limit := in.metric("db_client_connection_limit"); limit != 4 {
			t.Errorf("the pool's limit is %d", limit)
		}
	}
	const placed = `uow_duration_seconds_count{db_operation_name="place_order",.*uow_outcome="committed"`
	if onA, onB, want := a.metric(placed), b.metric(placed), answers["order 201"]+answers["reorder 201"]; onA == 0 || onB == 0 || onA+onB != want {
		t.Errorf("the metrics count %d and %d orders, and the users %d", onA, onB, want)
	}

	// Retries would hide a deadlock from the users, so ask the server.
	a.stop()
	b.stop()
	w.untilDisconnected("shop-")
	const deadlocks = `(SELECT deadlocks FROM pg_stat_database WHERE datname = current_database())`
	if n := w.number("SELECT " + deadlocks); n != 0 {
		t.Fatalf("the server counted %d deadlocks", n)
	}
	t.Run("the same updates deadlock on plain pgx", func(t *testing.T) {
		w := w
		w.T = t
		oppositeMovesDeadlock(w)
		w.until(deadlocks + " = 1")
	})
}

func oppositeMovesDeadlock(w world) {
	ctx := w.Context()
	touch := func(conn *pgx.Conn, warehouse int64) error {
		return store.New(conn).AddStock(ctx, store.AddStockParams{WarehouseID: warehouse, ProductID: 1})
	}
	begin := func(warehouse int64) *pgx.Conn {
		conn, err := pgx.ConnectConfig(ctx, w.pool.Config().ConnConfig)
		if err != nil {
			w.Fatal(err)
		}
		if _, err := conn.Exec(ctx, "BEGIN"); err != nil {
			w.Fatal(err)
		}
		if err := touch(conn, warehouse); err != nil {
			w.Fatal(err)
		}
		return conn
	}
	first, second := begin(1), begin(2)
	defer first.Close(ctx)
	defer second.Close(ctx)
	blocked := make(chan error, 1)
	go func() { blocked <- touch(first, 2) }()
	pgtest.WaitBlocked(w, w.dsn, 1)
	if err := errors.Join(touch(second, 1), <-blocked); retry.Classify(err) != retry.Deadlock {
		w.Fatalf("got %v, want a deadlock", err)
	}
}
