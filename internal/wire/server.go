package wire

import (
	"context"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pguow/pguow/internal/citus"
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
		c.hearsWarnings = c.FilterNotices(func(n *pgconn.Notice) bool {
			c.workerFailed = c.workerFailed || n.Routine == "FinishRemoteTransactionCommit"
			return false
		})
	}
	return nil
}

// WorkerFailed reports whether Citus has warned, since the last call, that a worker did not confirm its commit.
func (c *Conn) WorkerFailed() bool {
	failed := c.workerFailed
	c.workerFailed = false
	return failed
}

// Incidental reports whether sql is sent only to find out about the server or a pooler, or to steer one. It has no effect.
func Incidental(sql string) bool { return sql == splitCheckSQL || sql == filler.SQL || citus.Asks(sql) }
