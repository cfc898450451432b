package orms

import (
	"context"
	"database/sql"

	"github.com/pguow/pguow/examples/orms/internal/sqlcstore"
)

type sqlcStore struct {
	db      *sql.DB // nil in a transaction
	queries *sqlcstore.Queries
}

// NewSqlc returns a store in sqlc's database/sql mode.
func NewSqlc(sqlDB *sql.DB) Store {
	queries := sqlcstore.New(sqlDB)
	return sqlcStore{sqlDB, queries}
}

// PrepareSqlc is NewSqlc with each query prepared at start-up.
func PrepareSqlc(ctx context.Context, sqlDB *sql.DB) (Store, error) {
	queries, err := sqlcstore.Prepare(ctx, sqlDB)
	if err != nil {
		return nil, err
	}
	return sqlcStore{sqlDB, queries}, nil
}

func (s sqlcStore) Create(ctx context.Context, id, balance int64) error {
	return s.queries.Create(ctx, sqlcstore.CreateParams{ID: id, Balance: balance})
}

func (s sqlcStore) Balance(ctx context.Context, id int64) (int64, error) {
	return s.queries.Balance(ctx, id)
}

func (s sqlcStore) Add(ctx context.Context, id, cents int64) error {
	return s.queries.Add(ctx, sqlcstore.AddParams{ID: id, Cents: cents})
}

func (s sqlcStore) Atomically(ctx context.Context, fn func(Store) error) error {
	if s.db == nil {
		return errNoNesting
	}
	tx, err := s.db.BeginTx(ctx, nil)
	if err != nil {
		return err
	}
	defer tx.Rollback() //nolint:errcheck // it fails after a commit
	if err := fn(sqlcStore{queries: s.queries.WithTx(tx)}); err != nil {
		return err
	}
	return tx.Commit()
}
