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
	if c.listener == nil || c.listener.done != ctx.Done() {
		c.stopListening()
		l := &listener{done: ctx.Done()}
		c.listener, l.stop = l, context.AfterFunc(ctx, func() {
			if l.state.Swap(ended) == inFlight {
				c.interrupt(&l.answered)
			}
		})
	}
	l := c.listener
	if ctx.Err() != nil || !l.state.CompareAndSwap(atRest, inFlight) {
		return Report{Left: len(steps), Err: ctx.Err(), Unsent: true}
	}
	defer func() {
		if !l.state.CompareAndSwap(inFlight, atRest) {
			c.cancelled = true
			l.answered.Store(true)
		}
	}()
	return c.Send(context.WithoutCancel(ctx), steps)
}

// listener watches one context for all the round trips that are made with it.
type listener struct {
	done     <-chan struct{}
	stop     func() bool
	state    atomic.Int32
	answered atomic.Bool // the round trip that was in flight when the context ended
}

const (
	atRest = iota
	inFlight
	ended
)

func (c *Conn) stopListening() {
	if c.listener != nil {
		c.listener.stop()
		c.listener = nil
	}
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
