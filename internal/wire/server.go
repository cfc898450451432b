package wire

import (
	"context"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pguow/pguow/internal/outcome"
)

// Learn makes c.Server tell the truth. For a server that the process has met, it sends nothing.
func (c *Conn) Learn(ctx context.Context) error {
	if !c.Server.Known() {
		err := c.Server.Learn(ctx, c.Pgx)
		if c.Finished(ctx); err != nil {
			return outcome.Cause(err, ctx.Err(), c.Status())
		}
	}
	if c.Server.Loaded() && !c.hearsWarnings {
		c.hearWarnings()
	}
	return nil
}

// hearWarnings adds to the connection's handler of notices, which pgx has no method to change.
func (c *Conn) hearWarnings() {
	field := privateField(c.Pgx, "config")
	if !field.IsValid() {
		return
	}
	config, ok := field.Interface().(*pgx.ConnConfig)
	if c.hearsWarnings = ok; !ok {
		return
	}
	users := config.OnNotice
	config.OnNotice = func(conn *pgconn.PgConn, notice *pgconn.Notice) {
		c.workerFailed = c.workerFailed || notice.Routine == "FinishRemoteTransactionCommit"
		if users != nil {
			users(conn, notice)
		}
	}
}

// WorkerFailed reports whether Citus has warned, since the last call, that a worker did not confirm its commit.
func (c *Conn) WorkerFailed() bool {
	failed := c.workerFailed
	c.workerFailed = false
	return failed
}
