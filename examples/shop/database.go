package main

import (
	"context"
	"fmt"
	"os"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/connstring"
	"github.com/pguow/pguow/internal/testenv/pgserver"
	"github.com/pguow/pguow/uow"
)

const databaseVar = "SHOP_DATABASE_URL"

// findDatabase returns the database that instances share, or else a scratch one that cleanup drops.
func findDatabase(ctx context.Context) (dsn string, cleanup func(), err error) {
	if dsn := os.Getenv(databaseVar); dsn != "" {
		return dsn, func() {}, nil
	}
	return pgserver.Scratch(ctx, "DATABASE_URL")
}

// openPool returns a pool that refuses a unit's second connection.
func openPool(ctx context.Context, dsn string, size int) (*pgxpool.Pool, error) {
	parsed, err := connstring.Parse(dsn)
	if err != nil {
		return nil, fmt.Errorf("%s is not valid: %w", databaseVar, err)
	}
	config := parsed.Config
	config.MaxConns = int32(size)
	uow.Guard(config)
	pool, err := pgxpool.NewWithConfig(ctx, config)
	if err != nil {
		return nil, fmt.Errorf("opening the pool: %w", err)
	}
	if err := pool.Ping(ctx); err != nil {
		pool.Close()
		return nil, fmt.Errorf("connecting to the database: %w", parsed.Explain(err))
	}
	return pool, nil
}
