// Quickstart moves money between a few accounts, in both directions at once, and checks the books.
//
// "retried" counts the attempts beyond each transfer's first. They are version conflicts, not
// deadlocks: a transfer reads its allowance with no lock, and starts over if that has changed.
//
// It works in a database of its own, on the server in DATABASE_URL or else on a throwaway one.
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"os/signal"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/optimistic"
	"github.com/pguow/pguow/uow"
)

const schema = `
CREATE TABLE accounts (id bigint PRIMARY KEY, balance bigint NOT NULL CHECK (balance >= 0));
CREATE TABLE allowances (account_id bigint PRIMARY KEY, remaining bigint NOT NULL, version bigint NOT NULL);
INSERT INTO accounts SELECT id, 1000000 FROM generate_series(1, 16) id;
INSERT INTO allowances SELECT id, 500000, 0 FROM accounts;`

const accountCount, transfers, workers = 16, 3000, 16

type account struct{ ID, Balance int64 }

// allowance is how much an account may still send today.
type allowance struct{ AccountID, Remaining, Version int64 }

var (
	accounts   = lockorder.NewTable[int64]("accounts", "id")
	allowances = optimistic.NewTable[allowance](lockorder.NewTable[int64]("allowances", "account_id"))

	errDeclined = errors.New("not enough funds or allowance")
)

type bank struct {
	db                *uow.DB
	receipts, retried atomic.Int64
}

// transfer returns the sender's new balance.
func (b *bank) transfer(ctx context.Context, from, to, cents int64) (int64, error) {
	var sender account
	unit := uow.Options{Name: "transfer", Locks: lockorder.Set{
		accounts.ForNoKeyUpdate(from).Into(&sender), // in any order: pguow sorts them
		accounts.ForNoKeyUpdate(to),
	}}
	return uow.Run(ctx, b.db, unit, uow.Work[allowance, int64]{
		// Before the transaction, with no lock held.
		Read: func(ctx context.Context, q uow.Reader) (allowance, error) {
			return allowances.Get(ctx, q, from)
		},
		Write: func(ctx context.Context, tx *uow.Tx, allowed allowance) (int64, error) {
			if sender.Balance < cents || allowed.Remaining < cents {
				return 0, errDeclined
			}
			// If the allowance has changed since Read, the unit starts over.
			allowed.Remaining -= cents
			if _, err := allowances.Update(ctx, tx, allowed); err != nil {
				return 0, err
			}
			// These travel with COMMIT.
			tx.Queue(`UPDATE accounts SET balance = balance - $2 WHERE id = $1`, from, cents)
			tx.Queue(`UPDATE accounts SET balance = balance + $2 WHERE id = $1`, to, cents)
			// Once, after the commit, with the connection back in the pool.
			tx.AfterCommit(func(context.Context) error {
				b.receipts.Add(1)
				b.retried.Add(int64(tx.Attempt() - 1))
				return nil
			})
			return sender.Balance - cents, nil
		},
	})
}

func main() {
	log.SetFlags(0)
	log.SetPrefix("quickstart: ")
	if err := run(); err != nil {
		log.Fatal(err)
	}
}

func run() error {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	defer stop()
	dsn, drop := scratchDatabase(ctx)
	defer drop()
	db, err := uow.Open(ctx, dsn, uow.Config{})
	if err != nil {
		return err
	}
	defer db.Close()
	if _, err := db.Pool().Exec(ctx, schema); err != nil {
		return err
	}
	before, err := audit(ctx, db)
	if err != nil {
		return err
	}

	b, started := &bank{db: db}, time.Now()
	group, groupCtx := errgroup.WithContext(ctx)
	group.SetLimit(workers)
	for i := range int64(transfers) {
		from, to := i/2%accountCount+1, (i/2+1)%accountCount+1
		if i%2 == 1 {
			from, to = to, from // the same two accounts, the other way
		}
		group.Go(func() error {
			_, err := b.transfer(groupCtx, from, to, 1+i%100)
			return err
		})
	}
	if err := group.Wait(); err != nil {
		return err
	}
	took := time.Since(started).Round(time.Millisecond)

	after, err := audit(ctx, db)
	if err != nil {
		return err
	}
	fmt.Printf("committed         %d transfers in %v\n", b.receipts.Load(), took)
	fmt.Printf("retried           %d attempts (another transfer changed the allowance after Read)\n", b.retried.Load())
	fmt.Printf("server deadlocks  %d\n", after.Deadlocks-before.Deadlocks)
	fmt.Printf("total before      %d\n", before.Total)
	fmt.Printf("total after       %d\n", after.Total)
	if after.Total != before.Total || after.Versions != transfers || b.receipts.Load() != transfers {
		return fmt.Errorf("the books do not add up: %+v", after)
	}
	return nil
}

type books struct{ Total, Versions, Deadlocks int64 }

func audit(ctx context.Context, db *uow.DB) (books, error) {
	// A backend reports its statistics late unless it is told to hurry.
	for _, conn := range db.Pool().AcquireAllIdle(ctx) {
		_, err := conn.Exec(ctx, `SELECT pg_stat_force_next_flush()`)
		conn.Release()
		if err != nil {
			return books{}, err
		}
	}
	return uow.Get[books](ctx, db.Pool(), `SELECT
		(SELECT sum(balance) FROM accounts)::bigint AS total,
		(SELECT sum(version) FROM allowances)::bigint AS versions,
		(SELECT deadlocks FROM pg_stat_database WHERE datname = current_database())`)
}
