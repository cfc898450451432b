// Minimal is the README's program. It leaves the table demo_accounts in the database at DATABASE_URL.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"

	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/uow"
)

var accounts = lockorder.NewTable[int64]("demo_accounts", "id")

func transfer(ctx context.Context, db *uow.DB, from, to, cents int64) error {
	var sender struct{ Balance int64 }
	locks := lockorder.Set{accounts.ForNoKeyUpdate(from).Into(&sender), accounts.ForNoKeyUpdate(to)}

	return db.Do(ctx, uow.Options{Locks: locks}, func(_ context.Context, tx *uow.Tx) error {
		if sender.Balance < cents { // both rows are locked by now
			return errors.New("insufficient funds")
		}
		tx.Queue(`UPDATE demo_accounts SET balance = balance - $2 WHERE id = $1`, from, cents)
		tx.Queue(`UPDATE demo_accounts SET balance = balance + $2 WHERE id = $1`, to, cents)
		return nil // commits
	})
}

func main() {
	ctx := context.Background()
	db, err := uow.Open(ctx, os.Getenv("DATABASE_URL"), uow.Config{})
	if err != nil {
		log.Fatal(err)
	}
	defer db.Close()
	_, err = db.Pool().Exec(ctx, `DROP TABLE IF EXISTS demo_accounts;
		CREATE TABLE demo_accounts (id bigint PRIMARY KEY, balance bigint NOT NULL);
		INSERT INTO demo_accounts VALUES (1, 100), (2, 0)`)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(transfer(ctx, db, 1, 2, 60)) // <nil>
	fmt.Println(transfer(ctx, db, 1, 2, 60)) // insufficient funds
}
