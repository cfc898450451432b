package wire

import (
	"context"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/citus"
	"github.com/pguow/pguow/internal/outcome"
)

// Conn is a connection with what is known about it. Like pgx's, it is for one goroutine at a time.
type Conn struct {
	Pgx    *pgx.Conn
	Server *citus.Server // call Learn first
	// Tag is a comment that ends each statement which may name tables. pgx caches statements
	// by their text, so it keeps those of different schemas apart.
	Tag string
	// Audit is nil outside tests.
	Audit Audit

	mode    pgx.QueryExecMode
	cache   statementCache
	encoder pgx.ExtendedQueryBuilder
	tracers []pgx.QueryTracer // those that see no batches

	access   access
	batch    batch
	listener *listener

	heard        time.Time
	cancelled    bool
	whole, split bool // what SplitCheck has found
	spared       int  // statements that were sent as text so that pgx would not prepare them
	tagged       int  // statements that were given a tag
	sending      int  // calls with steps that have not returned

	hearsWarnings, workerFailed bool
}

const customDataKey = "pguow"

// Of returns the one Conn that belongs to conn.
func Of(conn *pgx.Conn) *Conn {
	data := conn.PgConn().CustomData()
	c, known := data[customDataKey].(*Conn)
	if !known {
		config := conn.Config()
		c = &Conn{Pgx: conn, Server: citus.Of(conn), mode: config.DefaultQueryExecMode, tracers: blindToBatches(config.Tracer)}
		c.cache, c.access = cacheOf(conn, c.mode), accessOf(conn.PgConn(), config)
		data[customDataKey] = c
	}
	return c
}

// Status returns the state of the connection.
func (c *Conn) Status() outcome.Status {
	if c.Pgx.IsClosed() {
		return outcome.Closed
	}
	return outcome.Status(c.Pgx.PgConn().TxStatus())
}

// Finished notes the end of a statement that was sent with ctx. If that has ended, the pool's
// handler may have sent a cancel request, which can arrive at any later time.
func (c *Conn) Finished(ctx context.Context) {
	c.heard = time.Now()
	c.cancelled = c.cancelled || ctx.Err() != nil
}

// Heard returns the time of the last answer.
func (c *Conn) Heard() time.Time { return c.heard }

// Cancelled reports whether a cancel request may have been sent.
func (c *Conn) Cancelled() bool { return c.cancelled }

// Dropped reports, once, that a panic has cut a call short, so that some of its steps may not have run.
func (c *Conn) Dropped() bool {
	dropped := c.sending > 0
	c.sending = 0
	return dropped
}

// probeAfter is the silence after which Probe looks at the connection.
const probeAfter = 20 * time.Millisecond

// Probe finds, without a round trip, a connection that has died since its last answer.
func (c *Conn) Probe() error {
	if time.Since(c.heard) < probeAfter {
		return nil
	}
	// A context that ends would go to the pool's handler, which may send a cancel request and wait.
	socket := c.Pgx.PgConn().Conn()
	if socket.SetReadDeadline(time.Now().Add(time.Millisecond)) != nil {
		return nil
	}
	defer func() { _ = socket.SetReadDeadline(time.Time{}) }()
	for {
		if _, err := c.Pgx.PgConn().ReceiveMessage(context.Background()); c.Pgx.IsClosed() {
			return err
		} else if err != nil {
			return nil // nothing to read
		}
	}
}

// Rollback leaves the connection outside any transaction, or closed.
func (c *Conn) Rollback(ctx context.Context) {
	if c.access.demoted {
		c.leave(ctx)
	}
	if status := c.Status(); status == outcome.Closed || status == outcome.Idle && !c.Pgx.PgConn().IsBusy() {
		return
	}
	ctx, cancel := Detach(ctx)
	defer cancel()
	if _, err := c.Pgx.Exec(ctx, "ROLLBACK"); err != nil {
		c.Close(ctx)
	}
}

// Reset leaves the connection fit for its next user, or closed.
func (c *Conn) Reset(ctx context.Context) {
	c.Tag, c.sending = "", 0
	c.stopListening()
	c.batch.forget()
	if c.Rollback(ctx); c.cancelled {
		c.Close(ctx)
	}
	if pg := c.Pgx.PgConn(); pg.IsClosed() {
		// Or pgx would keep the pool's slot for 15s while it drains a peer that may be silent.
		// Not at once: a pooler drops the cancel request of a client that has left.
		time.AfterFunc(cancelGrace, func() { _ = pg.Conn().Close() })
	}
}

// Close hangs up, even if ctx has ended.
func (c *Conn) Close(ctx context.Context) {
	ctx, cancel := Detach(ctx)
	defer cancel()
	_ = c.Pgx.Close(ctx)
}

// Detach returns a context for tidying up: on a finished one pgx would send nothing.
func Detach(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeout(context.WithoutCancel(ctx), 5*time.Second)
}
