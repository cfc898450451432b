package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"time"

	trmpgx "github.com/avito-tech/go-transaction-manager/drivers/pgxv5/v2"
	"github.com/avito-tech/go-transaction-manager/trm/v2/manager"
	crdbpgx "github.com/cockroachdb/cockroach-go/v2/crdb/crdbpgxv5"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
)

func beginFunc(pool *pgxpool.Pool) runner {
	return func(ctx context.Context, j *job) error {
		return pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error { return byHand(ctx, tx, j) })
	}
}

// savepoints runs each claim, with its update, under a savepoint of its own.
func savepoints(pool *pgxpool.Pool) runner {
	return func(ctx context.Context, j *job) error {
		return pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error {
			for i := range j.claims {
				part := &job{claims: j.claims[i : i+1], updates: j.updates[i : i+1]}
				if err := pgx.BeginFunc(ctx, tx, func(tx pgx.Tx) error { return byHand(ctx, tx, part) }); err != nil {
					return err
				}
			}
			return nil
		})
	}
}

func avito(pool *pgxpool.Pool) runner {
	transactions := manager.Must(trmpgx.NewDefaultFactory(pool))
	return func(ctx context.Context, j *job) error {
		return transactions.Do(ctx, func(ctx context.Context) error {
			return byHand(ctx, trmpgx.DefaultCtxGetter.DefaultTrOrDB(ctx, pool), j)
		})
	}
}

func crdb(pool *pgxpool.Pool) runner {
	return func(ctx context.Context, j *job) error {
		return crdbpgx.ExecuteTx(ctx, pool, pgx.TxOptions{}, func(tx pgx.Tx) error { return byHand(ctx, tx, j) })
	}
}

const (
	// The server's default of a second is longer than a run. This flatters the unordered contender.
	unorderedDeadlockTimeout = 20 * time.Millisecond
	unorderedAttempts        = 20
)

// errAbandoned is a job that was not retried because its run had ended.
var errAbandoned = errors.New("abandoned")

func openUnordered(ctx context.Context, dsn string, size int) (runner, func(), error) {
	return onPool(unordered)(ctx, fmt.Sprintf("%s&deadlock_timeout=%v", dsn, unorderedDeadlockTimeout), size)
}

// unordered locks rows one by one as the request names them, and retries a deadlock.
func unordered(pool *pgxpool.Pool) runner {
	return func(ctx context.Context, j *job) error {
		single := job{updates: j.updates, inserts: j.inserts}
		for _, c := range j.claims {
			for i := range c.keys {
				single.claims = append(single.claims, claim{c.table, c.keys[i : i+1], c.deltas[i : i+1]})
			}
		}
		for attempt := 1; ; attempt++ {
			err := pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error { return byHand(ctx, tx, &single) })
			if server, ok := errors.AsType[*pgconn.PgError](err); !ok || server.Code != "40P01" || attempt == unorderedAttempts {
				return err
			}
			if j.over != nil && j.over.Load() {
				return errAbandoned
			}
			time.Sleep(rand.N(time.Duration(attempt) * 5 * time.Millisecond))
		}
	}
}

type pgxTx interface {
	Exec(context.Context, string, ...any) (pgconn.CommandTag, error)
	Query(context.Context, string, ...any) (pgx.Rows, error)
}

// byHand is the body of a transaction in plain pgx, which prepares and caches each statement.
func byHand(ctx context.Context, tx pgxTx, j *job) error {
	for _, c := range j.claims {
		lock := c.lock()
		rows, err := tx.Query(ctx, lock.sql, lock.args...)
		if err != nil {
			return err
		}
		if err := c.checkRows(rows); err != nil {
			return err
		}
	}
	for s := range j.writes {
		if _, err := tx.Exec(ctx, s.sql, s.args...); err != nil {
			return err
		}
	}
	return nil
}

// checkRows scans without reflection, closes rows and checks them.
func (c claim) checkRows(rows pgx.Rows) error {
	held := make([]row, 0, len(c.keys))
	var r row
	_, err := pgx.ForEachRow(rows, []any{&r.ID, &r.Amount, &r.Version}, func() error {
		held = append(held, r)
		return nil
	})
	if err != nil {
		return err
	}
	return c.check(held)
}
