// Package shop is the service in the live page's picture. Each unit has a call site of its own.
package shop

import (
	"context"

	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/uow"
)

var accounts = lockorder.NewTable[int]("accounts", "id")

const add = `UPDATE accounts SET balance = balance + $2 WHERE id = $1`

// Checkout makes the mistake of charging the card while it holds the account.
func Checkout(ctx context.Context, db *uow.DB, account int, charge func() error) error {
	o := uow.Options{Name: "checkout", Locks: lockorder.Set{accounts.ForNoKeyUpdate(account)}}
	return db.Do(ctx, o, func(context.Context, *uow.Tx) error { return charge() })
}
