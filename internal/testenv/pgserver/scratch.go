package pgserver

import (
	"context"
	"crypto/rand"
	"fmt"
	"maps"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pguow/pguow/internal/connstring"
	"github.com/pguow/pguow/internal/failure"
)

const (
	adminTimeout = 2 * time.Minute

	insufficientPrivilege = "42501"
	undefinedObject       = "42704"
	undefinedFunction     = "42883"
	duplicateSchema       = "42P06"
	unknownDatabase       = "3D000"

	scratchPrefix  = "pguow_"
	nameLength     = 26
	namePattern    = "[a-z2-7]{26}"
	scratchPattern = scratchPrefix + namePattern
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
	s, err := newScratch(serverDSN, scratchPrefix)
	if err == nil {
		err = s.create(ctx, s.name)
	}
	if err != nil {
		return "", nil, err
	}
	return s.dsn, s.dropLater(ctx), nil
}

// scratch is a database that is made for one use, or the schema that stands in for it.
type scratch struct {
	server   *connstring.String
	name     string // needs no quoting
	dsn      string
	isSchema bool
}

// newScratch picks a name for a database, and creates nothing.
func newScratch(serverDSN, prefix string) (s *scratch, err error) {
	s = &scratch{name: prefix + strings.ToLower(rand.Text()[:nameLength])}
	if s.server, err = connstring.Parse(serverDSN); err != nil {
		return nil, notValid(err)
	}
	return s, s.reachWith("dbname", s.name)
}

func (s *scratch) reachWith(settings ...string) error {
	changed, err := s.server.With(settings...)
	if err != nil {
		return notValid(err)
	}
	s.dsn = changed.Text()
	return nil
}

// create makes an empty database, or else a schema that is reached with that search path.
func (s *scratch) create(ctx context.Context, searchPath string) error {
	err := s.administer(ctx, func(ctx context.Context, conn *pgx.Conn) error {
		_, err := conn.Exec(ctx, "CREATE DATABASE "+s.name+" TEMPLATE template0")
		if s.isSchema = failure.Code(err) == insufficientPrivilege; !s.isSchema {
			return err
		}
		if err := s.reachWith("search_path", searchPath, "application_name", s.name); err != nil {
			return err
		}
		if _, err := conn.Exec(ctx, "CREATE SCHEMA "+s.name); err != nil {
			return fmt.Errorf("the role needs CREATEDB, or CREATE on its database: %w", err)
		}
		return nil
	})
	if err != nil {
		return fmt.Errorf("pgserver: creating a scratch database: %w", err)
	}
	return nil
}

// drop works on a cancelled context too.
func (s *scratch) drop(ctx context.Context) error {
	err := s.administer(context.WithoutCancel(ctx), func(ctx context.Context, conn *pgx.Conn) error {
		if !s.isSchema {
			_, err := conn.Exec(ctx, dropDatabase(s.name))
			return err
		}
		if _, err := s.endSessions(ctx, conn); err != nil {
			return err
		}
		if _, err := conn.Exec(ctx, "DROP SCHEMA IF EXISTS "+s.name+" CASCADE"); err != nil {
			return err
		}
		return dropUnusedExtensions(ctx, conn)
	})
	if err != nil {
		return fmt.Errorf("pgserver: %s is left on the server, drop it by hand: %w", s.name, err)
	}
	return nil
}

func (s *scratch) dropLater(ctx context.Context) func() error {
	return sync.OnceValue(func() error { return s.drop(ctx) })
}

func dropDatabase(name string) string { return "DROP DATABASE IF EXISTS " + name + " WITH (FORCE)" }

// endSessions ends the role's sessions in s, and reports whether one had written without committing.
func (s *scratch) endSessions(ctx context.Context, conn *pgx.Conn) (uncommitted bool, err error) {
	err = conn.QueryRow(ctx, `
		WITH ended AS MATERIALIZED (SELECT backend_xid, pg_terminate_backend(pid) FROM pg_stat_activity
			WHERE $1::text IN (datname::text, application_name) AND backend_type = 'client backend')
		SELECT count(backend_xid) > 0 FROM ended`, pgx.QueryExecModeExec, s.name).Scan(&uncommitted)
	return uncommitted, err
}

// administer does work on a connection of its own. A cancelled context
// stops only the connecting: a statement cut short could leave a database behind.
func (s *scratch) administer(ctx context.Context, work func(context.Context, *pgx.Conn) error) error {
	conn, err := s.connect(ctx, nil)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), adminTimeout)
	defer cancel()
	defer conn.Close(ctx)
	return work(ctx, conn)
}

// connect opens a connection to the server's own database, with those settings.
func (s *scratch) connect(ctx context.Context, settings map[string]string) (*pgx.Conn, error) {
	cfg := s.server.Config.ConnConfig.Copy()
	maps.Copy(cfg.RuntimeParams, settings)
	if cfg.ConnectTimeout == 0 {
		cfg.ConnectTimeout = 30 * time.Second
	}
	conn, err := pgx.ConnectConfig(ctx, cfg)
	if err != nil {
		return nil, s.server.Explain(err)
	}
	return conn, nil
}

// ask returns the one value that sql selects.
func ask(ctx context.Context, conn *pgconn.PgConn, sql string) (string, error) {
	results, err := conn.Exec(ctx, sql).ReadAll()
	if err != nil {
		return "", err
	}
	return string(results[0].Rows[0][0]), nil
}

// isDirect reports whether conn has a session of its own, and not a pooler's.
func isDirect(ctx context.Context, conn *pgconn.PgConn) (bool, error) {
	pid, err := ask(ctx, conn, "SELECT pg_backend_pid()")
	return pid == fmt.Sprint(conn.PID()), err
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
