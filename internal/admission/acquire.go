// Package admission decides who gets a connection of a pool, and when: never a callback that has
// one, not a unit that would only wait for a lock with it, and nobody after too long a wait.
package admission

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/live"
	"github.com/pguow/pguow/internal/outcome"
	"github.com/pguow/pguow/internal/wire"
)

// DefaultTimeout bounds a wait for a connection.
const DefaultTimeout = 10 * time.Second

// Pool is a pool with what is known about it.
type Pool struct {
	Pgx   *pgxpool.Pool
	Live  *live.Pool
	Lines *Lines
}

// Of returns the Pool of pool.
func Of(pool *pgxpool.Pool) Pool {
	p := Pool{Pgx: pool, Live: live.Of(pool)}
	size := int(pool.Stat().MaxConns())
	p.Lines, _ = p.Live.LinesOr(func() live.Lines { return newLines(size) }).(*Lines)
	return p
}

// Lease is a connection that a unit has taken.
type Lease struct {
	*wire.Conn
	pooled *pgxpool.Conn
	from   Pool
	resets int64 // the pool's, when it was taken
	quota  Quota
	others *atomic.Int64 // counts it, unless a ticket does
}

// Acquire takes a share of quota and then a connection, within timeout unless that is negative. ticket may be nil.
func (p Pool) Acquire(ctx context.Context, timeout time.Duration, quota Quota, ticket *Ticket) (Lease, error) {
	w := startWait(ctx, p, timeout)
	defer w.end()
	if err := quota.take(w); err != nil {
		return Lease{}, err
	}
	l := Lease{from: p, quota: quota}
	if ticket == nil || ticket.of == nil {
		l.others = &p.Lines.others
		l.others.Add(1)
	}
	var err error
	if l.pooled, err = p.Pgx.Acquire(w); err != nil {
		l.giveBack()
		// Package outcome judges a failure to connect. This is a loss just after, as in AfterConnect.
		if _, connecting := errors.AsType[*pgconn.ConnectError](err); !connecting && outcome.Dropped(err) {
			err = failure.Lost(err)
		}
		return Lease{}, err
	}
	l.Conn, l.resets = wire.Of(l.pooled.Conn()), p.Live.Resets.Load()
	return l, nil
}

// Release rolls back what is still open, and gives back the connection. If its server is not the primary, the pool
// drops all of its connections: they lead there too, and finding that out for each would cost an attempt apiece.
func (l Lease) Release(ctx context.Context) {
	l.Reset(ctx)
	if l.Demoted() && l.from.Live.Resets.CompareAndSwap(l.resets, l.resets+1) { // once, for all that were in use
		l.from.Pgx.Reset()
	}
	l.pooled.Release()
	l.giveBack()
}

func (l Lease) giveBack() {
	if l.quota.giveBack(); l.others != nil {
		l.others.Add(-1)
	}
}

// wait is the context of one wait for a connection. When its time is up, its Err is ErrPoolExhausted.
type wait struct {
	context.Context
	cancel  context.CancelFunc
	from    Pool
	timeout time.Duration
	direct  bool // not a unit's
	ended   atomic.Bool

	describe  sync.Once
	exhausted error
}

var errWaitOver = errors.New("the wait for a connection is over")

func startWait(ctx context.Context, from Pool, timeout time.Duration) *wait {
	w := &wait{Context: ctx, from: from, timeout: cmp.Or(timeout, DefaultTimeout)}
	if w.timeout > 0 {
		w.Context, w.cancel = context.WithTimeoutCause(ctx, w.timeout, errWaitOver)
	}
	from.Live.Waiters.Add(1)
	return w
}

func (w *wait) end() {
	w.ended.Store(true)
	w.from.Live.Waiters.Add(-1)
	if w.cancel != nil {
		w.cancel()
	}
}

// waitIn returns the wait for pool that ctx is part of, or nil.
func waitIn(ctx context.Context, pool *pgxpool.Pool) *wait {
	if w, ok := ctx.Value(pool).(*wait); ok && !w.ended.Load() {
		return w
	}
	return nil
}

func (w *wait) Value(key any) any {
	if key == any(w.from.Pgx) {
		return w
	}
	return w.Context.Value(key)
}

func (w *wait) Err() error {
	err := w.Context.Err()
	if err == nil || !errors.Is(context.Cause(w.Context), errWaitOver) {
		return err
	}
	w.describe.Do(func() { w.exhausted = exhausted(w.from, w.timeout) })
	return w.exhausted
}

func exhausted(from Pool, waited time.Duration) error {
	from.Live.Timeouts.Add(1)
	stat, holders := from.Pgx.Stat(), from.Live.Holders()
	var text strings.Builder
	fmt.Fprintf(&text, "no connection within %v; %d of %d are in use", waited, stat.AcquiredConns(), stat.MaxConns())
	if connecting := stat.ConstructingConns(); connecting > 0 {
		fmt.Fprintf(&text, ", and %d still connecting (is the server reachable?)", connecting)
	}
	for _, holder := range holders {
		fmt.Fprintf(&text, "\n\t%v", holder)
	}
	if unseen := int(stat.AcquiredConns()) - len(holders); unseen > 0 {
		fmt.Fprintf(&text, "\n\t%d held by code that only a pool built with uow.Guard can name", unseen)
	}
	lines, _ := from.Live.Longest(3)
	for _, line := range lines {
		fmt.Fprintf(&text, "\n\t%v", line)
	}
	return fmt.Errorf("%w: %s", failure.ErrPoolExhausted, text.String())
}
