package testkit

import (
	"context"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/testenv/pgserver"
	"github.com/pguow/pguow/internal/testenv/pgtest"
)

// ExamplePool gives an Example, which has no testing.T, a fresh database in which schema has run.
func ExamplePool(schema string) (pool *pgxpool.Pool, cleanup func()) {
	ctx := context.Background()
	dsn, err := pgtest.SharedDSN()
	var drop func() error
	if err == nil {
		dsn, drop, err = pgserver.CreateDatabase(ctx, dsn)
	}
	if err == nil {
		pool, err = pgxpool.New(ctx, dsn)
	}
	if err == nil {
		_, err = pool.Exec(ctx, schema)
	}
	if err != nil {
		panic(err)
	}
	return pool, func() {
		pool.Close()
		if err := drop(); err != nil {
			panic(err)
		}
	}
}
