package shop

import (
	"context"

	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/uow"
)

func Transfer(ctx context.Context, db *uow.DB, from, to int) error {
	o := uow.Options{Name: "transfer", Locks: lockorder.Set{accounts.ForNoKeyUpdate(from, to)}}
	return db.Do(ctx, o, func(_ context.Context, tx *uow.Tx) error {
		tx.Queue(add, from, -10)
		tx.Queue(add, to, 10)
		return nil
	})
}

func TopUp(ctx context.Context, db *uow.DB, account int) error {
	o := uow.Options{Name: "top up", Locks: lockorder.Set{accounts.ForNoKeyUpdate(account)}}
	return db.Do(ctx, o, func(_ context.Context, tx *uow.Tx) error {
		tx.Queue(add, account, 10)
		return nil
	})
}

func Withdraw(ctx context.Context, db *uow.DB, account int) error {
	o := uow.Options{Name: "withdraw", Locks: lockorder.Set{accounts.ForNoKeyUpdate(account)}}
	return db.Do(ctx, o, func(_ context.Context, tx *uow.Tx) error {
		tx.Queue(add, account, -10)
		return nil
	})
}
