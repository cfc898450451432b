package optimistic_test

import (
	"context"
	"fmt"

	"github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/optimistic"
	"github.com/pguow/pguow/retry"
)

type Product struct{ ID, Cents, Version int64 }

var products = optimistic.NewTable[Product](lockorder.NewTable[int64]("products", "id"))

func Example() {
	pool, cleanup := testkit.ExamplePool(`CREATE TABLE products (id bigint PRIMARY KEY, cents bigint, version bigint NOT NULL DEFAULT 0);
		INSERT INTO products VALUES (1, 500)`)
	defer cleanup()
	ctx := context.Background()

	// Read, change and write, again after a conflict.
	raised, err := products.Modify(ctx, pool, retry.Policy{}, 1, func(p *Product) error {
		p.Cents += 50
		return nil
	})
	fmt.Println(raised, err)

	// Save a form that was filled in at version 0.
	_, err = products.Update(ctx, pool, Product{ID: 1, Cents: 450, Version: 0}, "cents")
	fmt.Println(err)
	// Output:
	// {1 550 1} <nil>
	// optimistic: version conflict: the row 1 of products is at version 1, not 0: read it again
}
