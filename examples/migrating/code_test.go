package migrating_test

import (
	"context"
	"errors"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
)

const (
	schema = `
		CREATE TABLE accounts (id bigint PRIMARY KEY, balance bigint NOT NULL CHECK (balance >= 0));
		CREATE TABLE notes (body text NOT NULL CHECK (body <> ''));
		INSERT INTO accounts VALUES (1, 100), (2, 100)`
	adjust = `UPDATE accounts SET balance = balance + $2 WHERE id = $1`
)

var accounts = lockorder.NewTable[int64]("accounts", "id")

type bank struct {
	pool   *pgxpool.Pool
	db     *uow.DB
	notify func(context.Context) error
}

func connect(ctx context.Context, config *pgxpool.Config) (*pgxpool.Pool, *uow.DB, error) {
	uow.Guard(config) // after you set your own tracer
	pool, err := pgxpool.NewWithConfig(ctx, config)
	if err != nil {
		return nil, nil, err
	}
	db, err := uow.New(pool, uow.Config{})
	return pool, db, err
}

func (b *bank) transferBefore(ctx context.Context, from, to, cents int64) error {
	return pgx.BeginFunc(ctx, b.pool, func(tx pgx.Tx) error {
		if _, err := tx.Exec(ctx, adjust, from, -cents); err != nil {
			return err
		}
		if _, err := tx.Exec(ctx, adjust, to, cents); err != nil {
			return err
		}
		return b.notify(ctx)
	})
}

func (b *bank) transferAfter(ctx context.Context, from, to, cents int64) error {
	unit := uow.Options{Locks: lockorder.Set{accounts.ForNoKeyUpdate(from, to)}}
	return b.db.Do(ctx, unit, func(ctx context.Context, tx *uow.Tx) error {
		tx.Queue(adjust, from, -cents)
		tx.Queue(adjust, to, cents)
		tx.AfterCommit(b.notify)
		return nil
	})
}

func (b *bank) transferOnPlainPgx(ctx context.Context, from, to, cents int64) error {
	return retry.Do(ctx, retry.Policy{}, func(ctx context.Context) error {
		return pgx.BeginFunc(ctx, b.pool, func(tx pgx.Tx) error {
			if err := lockorder.Acquire(ctx, tx, accounts.ForNoKeyUpdate(from, to)); err != nil {
				return err
			}
			if _, err := tx.Exec(ctx, adjust, from, -cents); err != nil {
				return err
			}
			_, err := tx.Exec(ctx, adjust, to, cents)
			return err
		})
	})
}

func addNote(ctx context.Context, r uow.Runner, body string) error {
	return r.Do(ctx, uow.Options{}, func(ctx context.Context, tx *uow.Tx) error {
		tx.Queue(`INSERT INTO notes VALUES ($1)`, body)
		return nil
	})
}

func (b *bank) withdraw(ctx context.Context, account, cents int64, memo string) error {
	return b.db.Do(ctx, uow.Options{}, func(ctx context.Context, tx *uow.Tx) error {
		tx.AfterRollback(func(ctx context.Context, _ error) error {
			return addNote(ctx, b.db, "withdrawal failed") // REQUIRES_NEW, once the connection is free
		})
		err := addNote(ctx, tx, memo) // NESTED: the withdrawal can do without a bad memo
		if err != nil && !isCheckViolation(err) {
			return err
		}
		tx.Queue(adjust, account, -cents)
		return nil
	})
}

func isCheckViolation(err error) bool {
	pgErr, ok := errors.AsType[*pgconn.PgError](err)
	return ok && pgErr.Code == "23514"
}
