package main

import (
	"context"
	"errors"
	"fmt"
	"os"

	"github.com/jackc/pgx/v5/pgxpool"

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
	config, err := pgxpool.ParseConfig(dsn)
	if err != nil { // it can quote the password
		return nil, errors.New(databaseVar + " is not valid: write postgres://user:password@host:port/database")
	}
	config.MaxConns = int32(size)
	uow.Guard(config)
	pool, err := pgxpool.NewWithConfig(ctx, config)
	if err != nil {
		return nil, fmt.Errorf("opening the pool: %w", err)
	}
	return pool, nil
}
