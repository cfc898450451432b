package pgserver

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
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
	dsn = withDatabase(serverDSN, name)
	create := "CREATE DATABASE " + name + " TEMPLATE template0"
	remove := []string{"DROP DATABASE IF EXISTS " + name + " WITH (FORCE)"}
	if cfg, err := ParseDSN(dsn); err != nil || cfg.Database != name {
		return "", nil, cmp.Or(err, errBadDSN)
	}

	err = administer(ctx, serverDSN, create)
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok && pgErr.Code == insufficientPrivilege {
		dsn = withSetting(withSetting(serverDSN, "search_path", name), "application_name", name)
		remove = []string{
			"SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = '" + name + "'",
			"DROP SCHEMA IF EXISTS " + name + " CASCADE",
		}
		if err = administer(ctx, serverDSN, "CREATE SCHEMA "+name); err != nil {
			err = fmt.Errorf("the role needs CREATEDB, or CREATE on its database: %w", err)
		}
	}
	if err != nil {
		return "", nil, fmt.Errorf("pgserver: creating a scratch database: %w", err)
	}
	return dsn, sync.OnceValue(func() error {
		if err := administer(context.WithoutCancel(ctx), serverDSN, remove...); err != nil {
			return fmt.Errorf("pgserver: %s is left on the server, drop it by hand: %w", name, err)
		}
		return nil
	}), nil
}

// administer runs statements on a connection of their own. A cancelled context
// stops only the connecting: a statement cut short could leave a database behind.
func administer(ctx context.Context, dsn string, statements ...string) error {
	cfg, err := ParseDSN(dsn)
	if err != nil {
		return err
	}
	if cfg.ConnectTimeout == 0 {
		cfg.ConnectTimeout = 30 * time.Second
	}
	conn, err := pgx.ConnectConfig(ctx, cfg)
	if err != nil {
		return err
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

// errBadDSN stands in for pgx's error, which can quote a malformed string's password.
var errBadDSN = errors.New("pgserver: the connection string is not valid: write postgres://user:password@host:port/database " +
	"with special characters percent-encoded, or host=… user=… password='…' dbname=…")

// ParseDSN parses the DSN of a pool or of one connection. Its error never holds the password.
func ParseDSN(dsn string) (*pgx.ConnConfig, error) {
	cfg, err := pgxpool.ParseConfig(dsn)
	if unreadable, ok := errors.AsType[*fs.PathError](err); ok {
		return nil, fmt.Errorf("pgserver: the connection string names a file that cannot be read: %w", unreadable)
	}
	if err != nil {
		return nil, errBadDSN
	}
	return cfg.ConnConfig, nil
}

// urlParts splits a URL into what precedes its path, and its query. Unlike
// net/url it takes a list of hosts.
var urlParts = regexp.MustCompile(`^(postgres(?:ql)?://[^/?]*)([^?]*)\??(.*)$`)

func withDatabase(dsn, name string) string {
	parts := urlParts.FindStringSubmatch(dsn)
	if parts == nil {
		return withSetting(dsn, "dbname", name)
	}
	return joinURL(parts[1]+"/"+name, paramsWithout(parts[3], "dbname", "database"))
}

// withSetting sets a key to a value that needs no escaping.
func withSetting(dsn, key, value string) string {
	parts := urlParts.FindStringSubmatch(dsn)
	if parts == nil {
		return dsn + " " + key + "=" + value // the last one counts
	}
	return joinURL(parts[1]+parts[2], append(paramsWithout(parts[3], key), key+"="+value))
}

func paramsWithout(query string, keys ...string) []string {
	return slices.DeleteFunc(strings.Split(query, "&"), func(param string) bool {
		key, _, _ := strings.Cut(param, "=")
		return param == "" || slices.Contains(keys, key)
	})
}

func joinURL(base string, params []string) string {
	if len(params) == 0 {
		return base
	}
	return base + "?" + strings.Join(params, "&")
}
