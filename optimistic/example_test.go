package optimistic_test

import (
	"context"
	"fmt"
	"time"

	"github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/optimistic"
	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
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

// sell records a sale at the price that the customer saw, unless the product has changed since.
func sell(ctx context.Context, db *uow.DB, seen Product) error {
	return db.Do(ctx, uow.Options{Name: "sell"}, func(ctx context.Context, tx *uow.Tx) error {
		if err := products.Check(ctx, tx, seen); err != nil {
			return err
		}
		tx.Queue(`INSERT INTO sales (product, cents) VALUES ($1, $2)`, seen.ID, seen.Cents)
		return nil
	})
}

func ExampleTable_Check() {
	pool, cleanup := testkit.ExamplePool(`CREATE TABLE products (id bigint PRIMARY KEY, cents bigint, version bigint NOT NULL DEFAULT 0);
		CREATE TABLE sales (product bigint, cents bigint); INSERT INTO products VALUES (1, 500)`)
	defer cleanup()
	ctx := context.Background()
	db, err := uow.Open(ctx, pool.Config().ConnString(), uow.Config{})
	if err != nil {
		panic(err)
	}
	defer db.Close()

	seen := Product{ID: 1, Cents: 500, Version: 0}
	fmt.Println(sell(ctx, db, seen))
	fmt.Println(products.Update(ctx, pool, Product{ID: 1, Cents: 550, Version: 0}))
	fmt.Println(sell(ctx, db, seen))
	fmt.Println(uow.Select[int64](ctx, pool, `SELECT cents FROM sales`))
	// Output:
	// <nil>
	// {1 550 1} <nil>
	// optimistic: version conflict: the row 1 of products is at version 1, not 0: read it again
	// [500] <nil>
}

type Post struct {
	ID, Version int64
	Body        string
	UpdatedAt   time.Time
}

var livePosts = lockorder.NewTable[int64]("posts", "id").Where("deleted_at IS NULL")
var posts = optimistic.NewTable[Post](livePosts).WithTouch("updated_at")

func ExampleTable_WithTouch() {
	pool, cleanup := testkit.ExamplePool(`CREATE TABLE posts (id bigint PRIMARY KEY, deleted_at timestamptz,
		version bigint NOT NULL DEFAULT 0, body text, updated_at timestamptz); INSERT INTO posts VALUES (1, NULL), (2, now())`)
	defer cleanup()
	ctx := context.Background()

	post, err := posts.Update(ctx, pool, Post{ID: 1, Body: "Hello"})
	fmt.Println(post.UpdatedAt.IsZero(), err)
	_, err = posts.Get(ctx, pool, 2)
	fmt.Println(err)
	// Output:
	// false <nil>
	// optimistic: row not found: posts has none with the key 2 where (deleted_at IS NULL)
}
