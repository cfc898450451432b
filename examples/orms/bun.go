package orms

import (
	"context"
	"database/sql"

	"github.com/uptrace/bun"
	"github.com/uptrace/bun/dialect/pgdialect"
)

type bunStore struct{ db bun.IDB }

// NewBun returns a store in bun.
func NewBun(sqlDB *sql.DB) Store {
	client := bun.NewDB(sqlDB, pgdialect.New())
	return bunStore{client}
}

func (s bunStore) Create(ctx context.Context, id, balance int64) error {
	_, err := s.db.NewInsert().Model(&account{id, balance}).Exec(ctx)
	return err
}

func (s bunStore) Balance(ctx context.Context, id int64) (int64, error) {
	a := account{ID: id}
	err := s.db.NewSelect().Model(&a).WherePK().Scan(ctx)
	return a.Balance, err
}

func (s bunStore) Add(ctx context.Context, id, cents int64) error {
	_, err := s.db.NewUpdate().Model(&account{ID: id}).Set("balance = balance + ?", cents).WherePK().Exec(ctx)
	return err
}

func (s bunStore) Atomically(ctx context.Context, fn func(Store) error) error {
	return s.db.RunInTx(ctx, nil, func(_ context.Context, tx bun.Tx) error { return fn(bunStore{tx}) })
}
