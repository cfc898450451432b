package pgserver

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pguow/pguow/internal/connstring"
)

const (
	adminTimeout          = 2 * time.Minute
	insufficientPrivilege = "42501"
)

// Scratch returns a fresh database that cleanup drops: on the server named in
// the environment variable if that is set, else on a throwaway one.
func Scratch(ctx context.Context, envVar string) (dsn string, cleanup func(), err error) {
	serverDSN := os.Getenv(envVar)
	if serverDSN == "" {
		s, err := Start(ctx, Options{})
		if err != nil {
			return "", nil, fmt.Errorf("%w\nTo use a server of your own, set %s to its URL", err, envVar)
		}
		if dsn, _, err = CreateDatabase(ctx, s.DSN()); err != nil {
			s.Stop()
			return "", nil, err
		}
		return dsn, s.Stop, nil
	}
	dsn, drop, err := CreateDatabase(ctx, serverDSN)
	if err != nil {
		return "", nil, fmt.Errorf("%s: %w", envVar, err)
	}
	return dsn, func() {
		if err := drop(); err != nil {
			fmt.Fprintln(os.Stderr, err)
		}
	}, nil
}

// CreateDatabase makes an empty database on the server that serverDSN names.
// If the role may not, it makes a schema instead, which is alone on the returned
// DSN's search path. Drop ends the sessions that are still there.
func CreateDatabase(ctx context.Context, serverDSN string) (dsn string, drop func() error, err error) {
	name := "pguow_" + strings.ToLower(rand.Text()) // needs no quoting
	server, err := connstring.Parse(serverDSN)
	if err != nil {
		return "", nil, notValid(err)
	}
	scratch, err := server.With("dbname", name)
	if err != nil {
		return "", nil, notValid(err)
	}
	remove := []string{"DROP DATABASE IF EXISTS " + name + " WITH (FORCE)"}

	err = administer(ctx, server, "CREATE DATABASE "+name+" TEMPLATE template0")
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok && pgErr.Code == insufficientPrivilege {
		if scratch, err = server.With("search_path", name, "application_name", name); err != nil {
			return "", nil, notValid(err)
		}
		remove = []string{
			"SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = '" + name + "'",
			"DROP SCHEMA IF EXISTS " + name + " CASCADE",
		}
		if err = administer(ctx, server, "CREATE SCHEMA "+name); err != nil {
			err = fmt.Errorf("the role needs CREATEDB, or CREATE on its database: %w", err)
		}
	}
	if err != nil {
		return "", nil, fmt.Errorf("pgserver: creating a scratch database: %w", err)
	}
	return scratch.Text(), sync.OnceValue(func() error {
		if err := administer(context.WithoutCancel(ctx), server, remove...); err != nil {
			return fmt.Errorf("pgserver: %s is left on the server, drop it by hand: %w", name, err)
		}
		return nil
	}), nil
}

// administer runs statements on a connection of their own. A cancelled context
// stops only the connecting: a statement cut short could leave a database behind.
func administer(ctx context.Context, server *connstring.String, statements ...string) error {
	cfg := server.Config.ConnConfig.Copy()
	if cfg.ConnectTimeout == 0 {
		cfg.ConnectTimeout = 30 * time.Second
	}
	conn, err := pgx.ConnectConfig(ctx, cfg)
	if err != nil {
		return server.Explain(err)
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), adminTimeout)
	defer cancel()
	defer conn.Close(ctx)
	for _, sql := range statements {
		if _, err := conn.Exec(ctx, sql); err != nil {
			return err
		}
	}
	return nil
}

// ParseDSN returns the settings of one connection from the DSN of a pool or of a connection.
func ParseDSN(dsn string) (*pgx.ConnConfig, error) {
	parsed, err := connstring.Parse(dsn)
	if err != nil {
		return nil, notValid(err)
	}
	return parsed.Config.ConnConfig, nil
}

func notValid(err error) error {
	return fmt.Errorf("pgserver: the connection string is not valid: %w", err)
}
