package uow

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/citus"
	"github.com/pguow/pguow/internal/connstring"
)

// Open connects to dsn with a guarded pool, which the DB owns. The DSN is a URL or keywords, and takes
// pgxpool's parameters, such as pool_max_conns. Quotes, white space and NAME= around it are ignored.
// Open fails if the server cannot be reached. Its errors do not show the password.
func Open(ctx context.Context, dsn string, cfg Config) (*DB, error) {
	if _, err := cfg.withDefaults(); err != nil {
		return nil, err
	}
	parsed, err := connstring.Parse(dsn)
	if err != nil {
		return nil, fmt.Errorf("uow: the connection string is not valid: %w", err)
	}
	Guard(parsed.Config)
	pool, err := pgxpool.NewWithConfig(ctx, parsed.Config)
	if err != nil {
		return nil, fmt.Errorf("uow: %w", err)
	}
	db, err := New(pool, cfg)
	if err != nil {
		pool.Close()
		return nil, err
	}
	db.ownsPool = true
	err = pool.AcquireFunc(ctx, func(conn *pgxpool.Conn) error {
		if server := citus.Of(conn.Conn()); !server.Known() {
			return server.Learn(ctx, conn.Conn()) // which spares the first unit a round trip
		}
		return conn.Ping(ctx)
	})
	if err != nil {
		db.Close()
		return nil, fmt.Errorf("uow: %w", parsed.Explain(err))
	}
	return db, nil
}
