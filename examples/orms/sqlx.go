package orms

import (
	"context"
	"database/sql"

	"github.com/jmoiron/sqlx"
)

type sqlxStore struct {
	db  sqlx.ExtContext // the DB or a transaction
	add *sqlx.Stmt
}

// NewSqlx returns a store in sqlx, with one statement prepared at start-up.
func NewSqlx(ctx context.Context, sqlDB *sql.DB) (Store, error) {
	client := sqlx.NewDb(sqlDB, "pgx")
	add, err := client.PreparexContext(ctx, `UPDATE accounts SET balance = balance + $2 WHERE id = $1`)
	if err != nil {
		return nil, err
	}
	return sqlxStore{client, add}, nil
}

func (s sqlxStore) Create(ctx context.Context, id, balance int64) error {
	_, err := sqlx.NamedExecContext(ctx, s.db, `INSERT INTO accounts (id, balance) VALUES (:id, :balance)`, account{id, balance})
	return err
}

func (s sqlxStore) Balance(ctx context.Context, id int64) (int64, error) {
	var a account
	err := sqlx.GetContext(ctx, s.db, &a, `SELECT id, balance FROM accounts WHERE id = $1`, id)
	return a.Balance, err
}

func (s sqlxStore) Add(ctx context.Context, id, cents int64) error {
	_, err := s.add.ExecContext(ctx, id, cents)
	return err
}

func (s sqlxStore) Atomically(ctx context.Context, fn func(Store) error) error {
	client, ok := s.db.(*sqlx.DB)
	if !ok {
		return errNoNesting
	}
	tx, err := client.BeginTxx(ctx, nil)
	if err != nil {
		return err
	}
	defer tx.Rollback() //nolint:errcheck // it fails after a commit
	if err := fn(sqlxStore{tx, tx.StmtxContext(ctx, s.add)}); err != nil {
		return err
	}
	return tx.Commit()
}
