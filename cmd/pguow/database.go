package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"net"
	"os"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pguow/pguow/internal/connstring"
)

// A database is a connection that is made when needed, and can only read.
type database struct {
	dsn     *connstring.String
	config  *pgx.ConnConfig
	source  string // where config came from, for messages
	timeout time.Duration
	conn    *pgx.Conn
}

func newDatabase(dsn string, timeout time.Duration) (*database, error) {
	db := &database{source: "--dsn", timeout: timeout}
	if dsn == "" {
		dsn, db.source = os.Getenv("DATABASE_URL"), "DATABASE_URL"
	}
	if dsn == "" {
		db.source = "the PG* variables (or give --dsn or DATABASE_URL)"
	}
	var err error
	if db.dsn, err = connstring.Parse(dsn); err != nil {
		return nil, fmt.Errorf("cannot parse %s: %w", db.source, err)
	}
	db.config = db.dsn.Config.ConnConfig
	db.config.DefaultQueryExecMode = pgx.QueryExecModeExec // No named statements, for PgBouncer.
	if db.config.RuntimeParams["application_name"] == "" {
		db.config.RuntimeParams["application_name"] = "pguow"
	}
	return db, nil
}

// read runs fn in a read-only transaction. Connecting included, it takes no longer than the timeout.
func (db *database) read(ctx context.Context, fn func(context.Context, pgx.Tx) error) error {
	ctx, cancel := context.WithTimeout(ctx, db.timeout)
	defer cancel()
	if db.conn == nil {
		conn, err := pgx.ConnectConfig(ctx, db.config)
		if err != nil {
			return db.explainConnect(err)
		}
		db.conn = conn
	}
	// The server has the limit too, so that no backend of ours stays in a lock's queue after we have left.
	begin := fmt.Sprintf(`BEGIN ISOLATION LEVEL READ COMMITTED, READ ONLY; SET LOCAL statement_timeout = %d;
		SET LOCAL lock_timeout = 0; SET LOCAL search_path = pg_catalog; SET LOCAL jit = off`,
		min(db.timeout.Milliseconds()+1, math.MaxInt32))
	err := pgx.BeginTxFunc(ctx, db.conn, pgx.TxOptions{BeginQuery: begin}, func(tx pgx.Tx) error { return fn(ctx, tx) })
	if err != nil {
		db.close()
		return db.explainRead(err)
	}
	return nil
}

func (db *database) close() {
	if db.conn != nil {
		ctx, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		_ = db.conn.Close(ctx)
		db.conn = nil
	}
}

func (db *database) address() string {
	_, address := pgconn.NetworkAddress(db.config.Host, db.config.Port)
	return address
}

func (db *database) explainConnect(err error) error {
	err = db.dsn.Explain(err)
	if db.dsn.Doubtful() { // The messages below show the address and the user.
		return fmt.Errorf("%s: %w", db.source, err)
	}
	if refusal, ok := errors.AsType[*pgconn.PgError](err); ok {
		switch {
		case refusal.Code == "28P01" && db.config.Password == "":
			return fmt.Errorf("%s wants a password for user %q: put it in PGPASSWORD or ~/.pgpass", db.address(), db.config.User)
		case refusal.Code == "28P01":
			return fmt.Errorf("%s refused user %q: wrong password, or no such user: check %s", db.address(), db.config.User, db.source)
		case refusal.Code == "53300":
			return fmt.Errorf("%s has no connection to spare (%s): connect as a superuser, for whom some are reserved", db.address(), refusal.Message)
		case refusal.Code == "42704":
			return fmt.Errorf("%s does not know a parameter in %s: %s: remove it, or quote a value that has spaces",
				db.address(), db.source, refusal.Message)
		}
		return fmt.Errorf("%s refused the connection: %s: check %s", db.address(), refusal.Message, db.source)
	}
	if timedOut(err) {
		return fmt.Errorf("%s did not let us in within the time limit: check %s, or raise --timeout", db.address(), db.source)
	}
	return fmt.Errorf("cannot connect to %s: %w: check the server and %s", db.address(), rootCause(err), db.source)
}

func (db *database) explainRead(err error) error {
	refusal, refused := errors.AsType[*pgconn.PgError](err)
	switch {
	case timedOut(err) || refused && refusal.Code == "57014":
		return fmt.Errorf("%s did not answer within %s (a system catalog may be locked): try another of its databases, or raise --timeout",
			db.address(), db.timeout)
	case refused && refusal.Code == "42501":
		return fmt.Errorf("user %q may not look at other sessions (%s): connect as a role that may, or grant it",
			db.config.User, refusal.Message)
	}
	return fmt.Errorf("cannot read from %s: %w", db.address(), err)
}

func timedOut(err error) bool {
	timeout, ok := errors.AsType[net.Error](err)
	return errors.Is(err, context.DeadlineExceeded) || ok && timeout.Timeout()
}

// rootCause strips pgx's account of every address and TLS mode that it tried, down to the last failure.
func rootCause(err error) error {
	for {
		inner := errors.Unwrap(err)
		if joined, ok := err.(interface{ Unwrap() []error }); ok {
			all := joined.Unwrap()
			inner = all[len(all)-1]
		}
		if inner == nil {
			return err
		}
		err = inner
	}
}
