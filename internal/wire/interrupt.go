package wire

import (
	"context"
	"sync/atomic"
	"time"
)

// cancelGrace is how long the server has to answer a cancel request before the connection is cut.
const cancelGrace = time.Second

// SendAndListen is Send for steps whose answer matters even after ctx has ended. It then asks
// the server to stop and reads on, where pgx would hang up.
func (c *Conn) SendAndListen(ctx context.Context, steps []Step) Report {
	if ctx.Done() == nil {
		return c.Send(ctx, steps)
	}
	if err := ctx.Err(); err != nil {
		return Report{Left: len(steps), Err: err, Unsent: true}
	}
	var answered atomic.Bool
	stop := context.AfterFunc(ctx, func() { c.interrupt(&answered) })
	defer func() {
		answered.Store(true)
		c.cancelled = !stop() || c.cancelled
	}()
	return c.Send(context.WithoutCancel(ctx), steps)
}

// interrupt repeats its request, since the server drops one that comes between statements.
func (c *Conn) interrupt(answered *atomic.Bool) {
	ctx, cancel := context.WithTimeout(context.Background(), cancelGrace)
	defer cancel()
	pg := c.Pgx.PgConn()
	for pause := 5 * time.Millisecond; !answered.Load(); pause *= 2 {
		if ctx.Err() != nil {
			_ = pg.Conn().Close()
			return
		}
		_ = pg.CancelRequest(ctx)
		select {
		case <-time.After(pause):
		case <-ctx.Done():
		}
	}
}
