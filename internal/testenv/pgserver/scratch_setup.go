package pgserver

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"runtime/debug"
	"strings"

	"github.com/jackc/pgx/v5"
)

// Setup fills the database that dsn names.
type Setup = func(ctx context.Context, dsn string) error

// Build is CreateDatabase, and then runs setup there unless it is nil. If it makes a schema, the
// extensions that setup and RunScript create are shared with other such schemas, and setup
// may run twice. The first schema on the search path is then its own. A failure leaves nothing behind.
func Build(ctx context.Context, serverDSN string, setup Setup) (dsn string, drop func() error, err error) {
	s, err := newScratch(serverDSN, scratchPrefix)
	if err != nil {
		return "", nil, err
	}
	if err := s.create(ctx, s.name+","+extensionSchema); err != nil {
		return "", nil, err
	}
	if setup != nil {
		if err := s.fill(ctx, setup); err != nil {
			return "", nil, err
		}
	}
	return s.dsn, s.dropLater(ctx), nil
}

// setupError is a failure of a setup, as opposed to one of the server.
type setupError struct{ error }

var passwords = regexp.MustCompile(`(://[^\s:/@]*:)[^\s@]*(@)|(password\s*=\s*)(?:'(?:\\.|[^'])*'|[^\s&]+)`)

// Error hides passwords, since tools quote their connection string.
func (e setupError) Error() string {
	return passwords.ReplaceAllString(e.error.Error(), "${1}${3}xxxxx${2}")
}

func (e setupError) Unwrap() error { return e.error }

var errGoexit = setupError{errors.New("the setup ended its goroutine, as t.Fatal does: return an error instead")}

// fill runs setup, and drops s unless that succeeds.
func (s *scratch) fill(ctx context.Context, setup Setup) (err error) {
	err = errGoexit
	defer func() {
		if err != nil {
			err = errors.Join(err, s.drop(ctx))
		}
	}()

	if !s.isSchema {
		if err := call(ctx, setup, s.dsn); err != nil {
			return err
		}
		return s.administer(ctx, s.clearUp)
	}
	return s.fillSchema(ctx, setup)
}

// fillSchema cannot see setup's SQL. So it lets setup create extensions while no other test
// may, and then starts again with those in the shared schema.
func (s *scratch) fillSchema(ctx context.Context, setup Setup) error {
	conn, err := s.connect(ctx, nil)
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	unlock, err := lockExtensions(ctx, conn.PgConn())
	if err != nil {
		return err
	}
	defer unlock()
	for again := false; ; again = true {
		if err := call(ctx, setup, s.dsn); err != nil {
			// The next test must not meet this one's extensions. What fails here is left to drop.
			_ = s.clearUp(ctx, conn)
			_, _ = conn.Exec(ctx, "DROP SCHEMA "+s.name+" CASCADE")
			return explainExtension(err)
		}
		if err := s.clearUp(ctx, conn); err != nil || again {
			return err
		}
		if moved, err := moveExtensions(ctx, conn, s.name); !moved {
			return err
		}
	}
}

func explainExtension(err error) error {
	// A migration tool may keep only the server's text.
	if text := err.Error(); mentionsExtension.MatchString(text) && strings.Contains(text, "already exists") {
		return fmt.Errorf("%w\nThe role may not create databases, so tests share their extensions: "+
			"write CREATE EXTENSION IF NOT EXISTS, or give the role CREATEDB", err)
	}
	return err
}

// clearUp ends the sessions that a setup has left open.
func (s *scratch) clearUp(ctx context.Context, conn *pgx.Conn) error {
	uncommitted, err := s.endSessions(ctx, conn)
	if uncommitted {
		return setupError{errors.New("the setup left a transaction open, and its work would be lost: commit before returning")}
	}
	return err
}

func call(ctx context.Context, setup Setup, dsn string) (err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer func() {
		if value := recover(); value != nil {
			err = setupError{fmt.Errorf("the setup panicked: %v\n%s", value, debug.Stack())}
		}
	}()
	if err := setup(ctx, dsn); err != nil {
		return setupError{fmt.Errorf("the setup failed: %w", err)}
	}
	return nil
}
