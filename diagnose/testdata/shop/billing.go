package shop

import (
	"context"

	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/uow"
)

func ChargeFee(ctx context.Context, db *uow.DB, account int) error {
	o := uow.Options{Name: "charge fee", Locks: lockorder.Set{accounts.ForNoKeyUpdate(account)}}
	return db.Do(ctx, o, func(_ context.Context, tx *uow.Tx) error {
		tx.Queue(add, account, -1)
		return nil
	})
}

// Refund declares no locks, so it can deadlock with Payout. It calls between after the first
// attempt's first write, and again at the start of a retry.
func Refund(ctx context.Context, db *uow.DB, between, again func()) error {
	return db.Do(ctx, uow.Options{Name: "refund"}, func(ctx context.Context, tx *uow.Tx) error {
		if tx.Attempt() > 1 {
			again()
		}
		// Only this side looks for a deadlock, so it is the one that loses.
		if _, err := tx.Exec(ctx, `SET LOCAL deadlock_timeout = '200ms'; UPDATE accounts SET balance = 1 WHERE id = 1`); err != nil {
			return err
		}
		if tx.Attempt() == 1 {
			between()
		}
		tx.Queue(add, 2, 10)
		return nil
	})
}

func Payout(ctx context.Context, db *uow.DB) error {
	return db.Do(ctx, uow.Options{Name: "payout"}, func(ctx context.Context, tx *uow.Tx) error {
		_, err := tx.Exec(ctx, `UPDATE accounts SET balance = 0 WHERE id = 2; UPDATE accounts SET balance = 0 WHERE id = 1`)
		return err
	})
}
