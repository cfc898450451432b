package uow_test

import (
	"context"
	"errors"
	"fmt"
	"log"

	"github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/uow"
)

type Account struct{ ID, Balance int64 }

var ErrInsufficientFunds = errors.New("insufficient funds")

type Bank struct {
	db   *uow.DB
	mail mailer
}

type mailer struct{}

func (mailer) Receipt(_ context.Context, account, cents int64) error {
	fmt.Println("receipt to", account, "for", cents)
	return nil
}

func (b *Bank) Transfer(ctx context.Context, from, to, cents int64) error {
	var sender Account
	locks := lockorder.Set{accounts.ForNoKeyUpdate(from).Into(&sender), accounts.ForNoKeyUpdate(to)}

	return b.db.Do(ctx, uow.Options{Name: "transfer", Locks: locks}, func(ctx context.Context, tx *uow.Tx) error {
		if sender.Balance < cents {
			return ErrInsufficientFunds
		}
		tx.Queue(`UPDATE accounts SET balance = balance - $2 WHERE id = $1`, from, cents)
		tx.Queue(`UPDATE accounts SET balance = balance + $2 WHERE id = $1`, to, cents)
		tx.AfterCommit(func(ctx context.Context) error { return b.mail.Receipt(ctx, from, cents) })
		return nil
	})
}

// exampleDB opens a DB on 40 accounts that hold 1000 each.
func exampleDB() (context.Context, *uow.DB, func()) {
	pool, drop := testkit.ExamplePool(bankSchema)
	ctx, dsn := context.Background(), pool.Config().ConnString()

	db, err := uow.Open(ctx, dsn, uow.Config{})
	if err != nil {
		log.Fatal(err)
	}
	return ctx, db, func() {
		db.Close()
		drop()
	}
}

func ExampleDB_Do() {
	ctx, db, cleanup := exampleDB()
	defer cleanup()

	bank := &Bank{db: db}
	fmt.Println(bank.Transfer(ctx, 2, 1, 600))
	fmt.Println(bank.Transfer(ctx, 2, 1, 600))
	fmt.Println(bank.Transfer(ctx, 2, 99, 1))
	// Output:
	// receipt to 2 for 600
	// <nil>
	// insufficient funds
	// uow: unit "transfer": lockorder: accounts has no row with id 99 (use AllowMissing if that is expected)
}

// PayBonus works alone with a *uow.DB, and as part of a larger unit with a *uow.Tx.
func PayBonus(ctx context.Context, r uow.Runner, cents int64) (int64, error) {
	return uow.Run(ctx, r, uow.Options{Name: "bonus"}, uow.Work[[]int64, int64]{
		Read: func(ctx context.Context, q uow.Reader) ([]int64, error) {
			return uow.Select[int64](ctx, q, `SELECT id FROM accounts ORDER BY balance, id LIMIT 3`)
		},
		Locks: func(ids []int64) lockorder.Set { return lockorder.Set{accounts.ForNoKeyUpdate(ids...)} },
		Write: func(ctx context.Context, tx *uow.Tx, ids []int64) (int64, error) {
			tag, err := tx.Exec(ctx, `UPDATE accounts SET balance = balance + $2 WHERE id = ANY($1)`, ids, cents)
			return tag.RowsAffected(), err
		},
	})
}

func ExampleRun() {
	ctx, db, cleanup := exampleDB()
	defer cleanup()

	fmt.Println(PayBonus(ctx, db, 5))
	// Output: 3 <nil>
}

func ExampleTx_Do() {
	ctx, db, cleanup := exampleDB()
	defer cleanup()

	err := db.Do(ctx, uow.Options{Name: "month end"}, func(ctx context.Context, tx *uow.Tx) error {
		if _, err := PayBonus(ctx, tx, -5000); err != nil { // only the bonus is undone
			tx.Queue(`INSERT INTO notes (text) VALUES ('no bonus this month')`)
		}
		return nil
	})
	fmt.Println(err)
	fmt.Println(uow.Get[string](ctx, db.Pool(), `SELECT text FROM notes`))
	// Output:
	// <nil>
	// no bonus this month <nil>
}

func ExampleTx_Do_join() {
	ctx, db, cleanup := exampleDB()
	defer cleanup()

	err := db.Do(ctx, uow.Options{Name: "month end"}, func(ctx context.Context, tx *uow.Tx) error {
		for id := int64(1); id <= 40; id++ {
			err := tx.Do(ctx, uow.Options{Name: "fee", Join: true}, func(_ context.Context, tx *uow.Tx) error {
				tx.Queue(`UPDATE accounts SET balance = balance - 1 WHERE id = $1`, id)
				return nil
			})
			if err != nil {
				return err
			}
		}
		return nil
	})
	fmt.Println(err)
	fmt.Println(uow.Get[int64](ctx, db.Pool(), `SELECT max(balance) FROM accounts`))
	// Output:
	// <nil>
	// 999 <nil>
}

func ExampleDB_Apply() {
	ctx, db, cleanup := exampleDB()
	defer cleanup()
	from, to, cents := int64(2), int64(1), 600

	err := db.Apply(ctx, uow.Options{Name: "transfer", Locks: lockorder.Set{accounts.ForNoKeyUpdate(from, to)}},
		uow.SQL(`UPDATE accounts SET balance = balance - $2 WHERE id = $1`, from, cents), // CHECK (balance >= 0)
		uow.SQL(`UPDATE accounts SET balance = balance + $2 WHERE id = $1`, to, cents))
	fmt.Println(err)
	fmt.Println(uow.Select[Account](ctx, db.Pool(), `SELECT id, balance FROM accounts WHERE id <= 2 ORDER BY id`))
	// Output:
	// <nil>
	// [{1 1600} {2 400}] <nil>
}

func ExampleBatches() {
	ctx, db, cleanup := exampleDB()
	defer cleanup()

	total, err := uow.Batches(ctx, db, uow.Options{Name: "backfill"}, func(ctx context.Context, tx *uow.Tx) (int64, error) {
		tag, err := tx.Exec(ctx, `UPDATE accounts SET version = 1 WHERE id = ANY(ARRAY(
			SELECT id FROM accounts WHERE version = 0 ORDER BY id LIMIT 10 FOR NO KEY UPDATE))`)
		return tag.RowsAffected(), err
	})
	fmt.Println(total, err)
	// Output: 40 <nil>
}
