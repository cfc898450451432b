package inquiry

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/outcome"
	"github.com/pguow/pguow/internal/wire"
)

// timeLimit bounds the search for a transaction that has lost its connection.
const timeLimit = 5 * time.Second

// After a crash or failover the server reuses ids, so only the run that gave one out is asked.
const (
	statusSQL = `SELECT CASE WHEN ` + serverRunSQL + ` = $2 THEN pg_xact_status($1::xid8) END` + wire.OnPrimary
	// A backend that waits for a synchronous standby is left alone: ending it would
	// publish a commit that a failover can lose.
	// Pgpool-II can take the end of a backend for that of its server, unless a simple query has named the pid.
	terminateSQL = `SELECT pg_terminate_backend(%[1]d) FROM pg_stat_activity
		WHERE backend_xid = $1::xid8::xid AND ` + serverRunSQL + ` = $2 AND pid = %[1]d AND wait_event IS DISTINCT FROM 'SyncRep'`
	// Others do publish it: pgx sends a cancel request for each connection that it loses. A standby
	// that confirms a later commit has ours too, but only a commit that wrote WAL waits for one.
	// A large object that comes and goes needs no privilege, and logical replication ignores it.
	awaitStandbySQL = `SELECT lo_unlink(lo_create(0)), set_config('synchronous_commit',
		CASE current_setting('synchronous_commit') WHEN 'remote_apply' THEN 'remote_apply' ELSE 'on' END, true)
		WHERE ` + serverRunSQL + ` = $1` + wire.OnPrimary
)

var (
	errOtherRun   = errors.New("the server has since crashed, restarted or failed over")
	errInProgress = errors.New("it is still in progress")
	errNoIdentity = errors.New("the answer, which held the transaction's id, was lost")
)

// Resolve asks pool's server about a transaction whose COMMIT has no telling answer, and ends its
// backend if that lingers. It waits for a server that cannot be reached, and for a synchronous standby.
func (id Identity) Resolve(ctx context.Context, pool *pgxpool.Pool) (f outcome.Finding, err error) {
	if id.XID == "" {
		return f, errNoIdentity
	}
	retryable := func(err error) bool { return !errors.Is(err, errOtherRun) }
	err = ask(ctx, pool, retryable, func(ctx context.Context, conn *pgx.Conn, previous error) (err error) {
		switch f.Committed, err = id.status(ctx, conn, errors.Is(previous, errInProgress)); {
		case err == nil && !f.Committed:
			return conn.QueryRow(ctx, writesElsewhereSQL).Scan(&f.Elsewhere)
		case err == nil && id.AwaitsStandby:
			return id.awaitStandby(ctx, conn)
		}
		return err
	})
	return f, err
}

// ask repeats a question while its error is retryable, and tells it the previous one.
func ask(ctx context.Context, pool *pgxpool.Pool, retryable func(error) bool, question func(context.Context, *pgx.Conn, error) error) (err error) {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), timeLimit)
	defer cancel()
	var conn *pgx.Conn
	defer func() {
		if conn != nil {
			wire.Of(conn).Close(ctx)
		}
	}()
	for pause := 5 * time.Millisecond; ; pause = min(2*pause, 200*time.Millisecond) {
		if conn == nil || conn.IsClosed() {
			conn, err = connectAside(ctx, pool)
		}
		if conn != nil {
			err = question(ctx, conn, err)
		}
		if err == nil || !retryable(err) {
			return err
		}
		select {
		case <-ctx.Done():
			return fmt.Errorf("no verdict within %v: %w", timeLimit, err)
		case <-time.After(pause):
		}
	}
}

func (id Identity) status(ctx context.Context, conn *pgx.Conn, terminate bool) (committed bool, err error) {
	if terminate {
		// If this is refused, the transaction may still end by itself.
		_, _ = conn.Exec(ctx, fmt.Sprintf(terminateSQL, id.PID), pgx.QueryExecModeSimpleProtocol, id.XID, id.ServerRun)
	}
	var status *string
	switch err := conn.QueryRow(ctx, statusSQL, id.XID, id.ServerRun).Scan(&status); {
	case err != nil:
		return false, err
	case status == nil:
		return false, errOtherRun
	case *status == "committed" || *status == "aborted":
		return *status == "committed", nil
	}
	return false, errInProgress
}

// awaitStandby returns once a synchronous standby has all that has been committed.
func (id Identity) awaitStandby(ctx context.Context, conn *pgx.Conn) error {
	tag, err := conn.Exec(ctx, awaitStandbySQL, id.ServerRun)
	switch {
	case err != nil:
		return fmt.Errorf("the primary has committed it, but no synchronous standby has confirmed that: %w", err)
	case tag.RowsAffected() == 0:
		return errOtherRun
	}
	return nil
}

// connectAside connects outside the pool, whose every connection may be waiting for the
// locks of the transaction in question. It skips AfterConnect, which might switch to a
// role that cannot end the backend.
func connectAside(ctx context.Context, pool *pgxpool.Pool) (*pgx.Conn, error) {
	config := pool.Config()
	if config.BeforeConnect != nil {
		if err := config.BeforeConnect(ctx, config.ConnConfig); err != nil {
			return nil, err
		}
	}
	config.ConnConfig.DefaultQueryExecMode = pgx.QueryExecModeExec
	return pgx.ConnectConfig(ctx, config.ConnConfig)
}
