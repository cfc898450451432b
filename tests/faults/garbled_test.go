package faults

import (
	"context"
	"io"
	"net"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgproto3"
	"github.com/jackc/pgx/v5/pgxpool"
	"pgregory.net/rapid"

	"github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
)

// garbler overwrites some of what a pool receives.
type garbler struct {
	mu       sync.Mutex
	received int
	at       int
	noise    []byte
}

func (g *garbler) arm(at int, noise []byte) (received int) {
	g.mu.Lock()
	defer g.mu.Unlock()
	received, g.received, g.at, g.noise = g.received, 0, at, noise
	return received
}

func (g *garbler) install(c *pgxpool.Config) {
	new(tap).install(c)
	dial := c.ConnConfig.DialFunc
	c.ConnConfig.DialFunc = func(ctx context.Context, network, addr string) (net.Conn, error) {
		conn, err := dial(ctx, network, addr)
		if err != nil {
			return nil, err
		}
		return &garbled{Conn: conn, by: g}, nil
	}
	c.ConnConfig.BuildFrontend = func(r io.Reader, w io.Writer) *pgproto3.Frontend {
		frontend := pgproto3.NewFrontend(r, w)
		frontend.SetMaxBodyLen(1 << 16) // or a false length would cost gigabytes
		return frontend
	}
	c.PrepareConn = func(_ context.Context, conn *pgx.Conn) (bool, error) {
		return !conn.PgConn().Conn().(*garbled).struck.Load(), nil
	}
}

type garbled struct {
	net.Conn
	by     *garbler
	struck atomic.Bool
}

func (c *garbled) Read(p []byte) (int, error) {
	if c.struck.Load() { // the client may await what will never come
		defer time.AfterFunc(20*time.Millisecond, func() { _ = c.Close() }).Stop()
	}
	n, err := c.Conn.Read(p)
	g := c.by
	g.mu.Lock()
	defer g.mu.Unlock()
	if at := g.at - g.received; g.noise != nil && at < n {
		copy(p[at:n], g.noise)
		g.noise = nil
		c.struck.Store(true)
	}
	g.received += n
	return n, err
}

// Nothing shows that a byte was changed, so the answer may be any. But the unit returns, and gives back what it holds.
func TestNoGarbledAnswerPanics(t *testing.T) {
	onRoutes(t, []route{direct[0], direct[4]}, func(t *testing.T, route route) {
		var g garbler
		r := newRig(t, setup{route: route, pool: g.install})
		var rows []counter
		once := &retry.Policy{MaxAttempts: 1}
		unit := func() error {
			return r.db.Do(t.Context(), uow.Options{Retry: once, Locks: lockorder.Set{counters.ForUpdate(2).Into(&rows)}}, func(ctx context.Context, tx *uow.Tx) error {
				_ = tx.Do(ctx, uow.Options{Locks: lockorder.Set{counters.ForShare(1), lockorder.AdvisoryID(int64(route.mode[0]))}}, func(ctx context.Context, tx *uow.Tx) error {
					tx.Queue(`SELECT 1 / 0`)
					return nil
				})
				c, err := versioned.Get(ctx, tx, 2)
				if err == nil {
					_, err = versioned.Update(ctx, tx, c, "n")
				}
				return err
			})
		}
		must(t, unit())
		g.arm(0, nil)
		must(t, unit())
		size, failed := g.arm(0, nil), 0
		testkit.Property(t, func(t *rapid.T) {
			_ = r.db.Pool().Ping(r.Context()) // so that the noise falls on the unit, not on the greeting
			// Multiplying spreads rapid's draws, which favour small numbers.
			g.arm(rapid.IntRange(0, size).Draw(t, "at")*7919%size, rapid.SliceOfN(rapid.Byte(), 1, 4).Draw(t, "noise"))
			if unit() != nil {
				failed++
			}
			g.arm(0, nil)
		})
		if failed == 0 {
			t.Error("no unit failed, so the noise reached none")
		}
		r.wantCommitted(r.write(t.Context(), doQueue))
	})
}
