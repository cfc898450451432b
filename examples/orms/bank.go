// Package orms is one small service, with its storage written in GORM, bun, ent, sqlx and sqlc.
// No store knows of pguow: each is built on the *sql.DB of uowsql.OpenDB, and passes its context on.
package orms

import (
	"context"
	_ "embed" // for Schema
	"errors"

	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/uow"
)

// Schema makes the service's table.
//
//go:embed schema.sql
var Schema string

// Store is what each library implements.
type Store interface {
	Create(ctx context.Context, id, balance int64) error
	Balance(ctx context.Context, id int64) (int64, error)
	Add(ctx context.Context, id, cents int64) error
	// Atomically runs fn in the library's own transaction, which inside a unit is a savepoint.
	Atomically(ctx context.Context, fn func(Store) error) error
}

// The ways in which a transfer is refused.
var (
	ErrInsufficientFunds = errors.New("insufficient funds")
	ErrAmount            = errors.New("the amount must be above zero")
)

// errNoNesting comes from the libraries that have no transaction inside their own.
var errNoNesting = errors.New("this store is in a transaction already")

var accounts = lockorder.NewTable[int64]("accounts", "id")

// Bank moves money between the accounts of a store.
type Bank struct {
	db    *uow.DB
	store Store
}

// NewBank takes a store that was built on uowsql.OpenDB(db).
func NewBank(db *uow.DB, store Store) *Bank { return &Bank{db, store} }

// Transfer moves cents, or changes nothing.
func (b *Bank) Transfer(ctx context.Context, from, to, cents int64) error {
	if cents <= 0 {
		return ErrAmount
	}
	locks := lockorder.Set{accounts.ForNoKeyUpdate(from, to)}
	return b.db.Do(ctx, uow.Options{Name: "transfer", Locks: locks}, func(ctx context.Context, _ *uow.Tx) error {
		balance, err := b.store.Balance(ctx, from)
		if err != nil {
			return err
		}
		if balance < cents {
			return ErrInsufficientFunds
		}
		if err := b.store.Add(ctx, from, -cents); err != nil {
			return err
		}
		return b.store.Add(ctx, to, cents)
	})
}
