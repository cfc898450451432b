package lockorder_test

import (
	"context"
	"errors"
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

type User struct {
	ID    int64
	Email string
}

var users = lockorder.NewTable[int64]("users", "id").Where("deleted_at IS NULL")
var usersByEmail = lockorder.By[string](users, "email")

const usersSchema = `CREATE TABLE users (id bigint PRIMARY KEY, email text, deleted_at timestamptz);
	INSERT INTO users VALUES (1, 'ann@example.com', now()), (2, 'bo@example.com', NULL), (3, 'ann@example.com', NULL)`

func ExampleBy() {
	pool, cleanup := testkit.ExamplePool(usersSchema)
	defer cleanup()
	ctx := context.Background()

	var ann User
	var others map[int64]User
	err := pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error {
		return lockorder.Acquire(ctx, tx,
			usersByEmail.ForNoKeyUpdate("ann@example.com").Into(&ann),
			users.ForNoKeyUpdate(1, 2).AllowMissing().Into(&others))
	})
	fmt.Println(ann, others, err)
	// Output: {3 ann@example.com} map[2:{2 bo@example.com}] <nil>
}

func ExampleLock_NoWait() {
	pool, cleanup := testkit.ExamplePool(usersSchema)
	defer cleanup()
	ctx := context.Background()

	_ = pgx.BeginFunc(ctx, pool, func(first pgx.Tx) error {
		fmt.Println(lockorder.Acquire(ctx, first, users.ForUpdate(2).NoWait()))
		return pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error {
			err := lockorder.Acquire(ctx, tx, users.ForUpdate(2).NoWait())
			if errors.Is(err, lockorder.ErrLocked) {
				fmt.Println("someone else is at it")
			}
			return err
		})
	})
	// Output:
	// <nil>
	// someone else is at it
}
