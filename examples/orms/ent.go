package orms

import (
	"context"
	"database/sql"

	"entgo.io/ent/dialect"
	entsql "entgo.io/ent/dialect/sql"

	ent "github.com/pguow/pguow/examples/orms/internal/entstore"
)

type entStore struct{ client *ent.Client }

// NewEnt returns a store in ent.
func NewEnt(sqlDB *sql.DB) Store {
	client := ent.NewClient(ent.Driver(entsql.OpenDB(dialect.Postgres, sqlDB)))
	return entStore{client}
}

func (s entStore) Create(ctx context.Context, id, balance int64) error {
	return s.client.Account.Create().SetID(id).SetBalance(balance).Exec(ctx)
}

func (s entStore) Balance(ctx context.Context, id int64) (int64, error) {
	a, err := s.client.Account.Get(ctx, id)
	if err != nil {
		return 0, err
	}
	return a.Balance, nil
}

func (s entStore) Add(ctx context.Context, id, cents int64) error {
	return s.client.Account.UpdateOneID(id).AddBalance(cents).Exec(ctx)
}

func (s entStore) Atomically(ctx context.Context, fn func(Store) error) error {
	tx, err := s.client.Tx(ctx)
	if err != nil {
		return err
	}
	defer tx.Rollback() //nolint:errcheck // it fails after a commit
	if err := fn(entStore{tx.Client()}); err != nil {
		return err
	}
	return tx.Commit()
}
