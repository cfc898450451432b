package incontext_test

import (
	"context"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/uow"
)

const schema = `
	CREATE TABLE accounts (id bigint PRIMARY KEY, balance bigint NOT NULL CHECK (balance >= 0));
	INSERT INTO accounts VALUES (1, 100), (2, 100)`

var accounts = lockorder.NewTable[int64]("accounts", "id")

// dbtx is what the repository asks of a pool or a transaction.
type dbtx interface {
	Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error)
}

type repository struct{ conn dbtx }

func (r repository) Add(ctx context.Context, id, cents int64) error {
	_, err := r.conn.Exec(ctx, `UPDATE accounts SET balance = balance + $2 WHERE id = $1`, id, cents)
	return err
}

type manager struct{ runner uow.Runner }

// Do joins the transaction in ctx, or starts one.
func (m manager) Do(ctx context.Context, fn func(context.Context) error) error {
	return m.runner.Do(ctx, uow.Options{Join: true}, func(ctx context.Context, _ *uow.Tx) error { return fn(ctx) })
}

type service struct {
	db      *uow.DB
	ambient *uow.Ambient
	repo    repository
	manager manager
}

func newService(db *uow.DB) *service {
	ambient := db.Ambient() // once, at start-up
	return &service{db: db, ambient: ambient, repo: repository{ambient}, manager: manager{ambient}}
}

func (s *service) Transfer(ctx context.Context, from, to, cents int64) error {
	unit := uow.Options{Locks: lockorder.Set{accounts.ForNoKeyUpdate(from, to)}}
	return s.ambient.Do(ctx, unit, func(ctx context.Context, _ *uow.Tx) error {
		if err := s.repo.Add(ctx, to, cents); err != nil {
			return err
		}
		return s.repo.Add(ctx, from, -cents)
	})
}

// publish sends an event after the commit, or at once if ctx is in no unit.
func (s *service) publish(ctx context.Context, send func(context.Context) error) error {
	if tx, ok := s.db.Current(ctx); ok {
		tx.AfterCommit(send)
		return nil
	}
	return send(ctx)
}
