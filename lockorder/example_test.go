package lockorder_test

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/lockorder"
)

type Shelf struct {
	Warehouse int
	Product   string
}

var accounts = lockorder.NewTable[int64]("accounts", "id")
var stock = lockorder.NewTable[Shelf]("stock", "warehouse", "product")

func ExampleAcquire() {
	pool, cleanup := testkit.ExamplePool(`CREATE TABLE accounts (id bigint PRIMARY KEY); INSERT INTO accounts VALUES (7);
		CREATE TABLE stock (warehouse int, product text, units int, PRIMARY KEY (warehouse, product));
		INSERT INTO stock VALUES (1, 'tea', 10), (2, 'tea', 20)`)
	defer cleanup()
	ctx := context.Background()

	var shelves []struct{ Warehouse, Units int }
	err := pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error {
		return lockorder.Acquire(ctx, tx,
			stock.ForNoKeyUpdate(Shelf{2, "tea"}, Shelf{1, "tea"}).Into(&shelves),
			accounts.ForShare(7),
			lockorder.Advisory("order number", "2026-0001"))
	})
	fmt.Println(shelves, err)
	// Output: [{1 10} {2 20}] <nil>
}
