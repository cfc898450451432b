package faults

import (
	"context"
	"errors"
	"flag"
	"math"
	"net"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/uow"
)

var everyByte = flag.Bool("everybyte", false, "cut each write at every byte, not at a few")

// tap watches the sockets of a pool.
type tap struct {
	sent, received atomic.Int64
	onEvent        atomic.Pointer[func()] // before and after each write, and after each read
}

func (t *tap) install(c *pgxpool.Config) {
	c.ShouldPing = func(context.Context, pgxpool.ShouldPingParams) bool { return false } // or a slow test would change the traffic
	c.ConnConfig.DialFunc = func(ctx context.Context, network, addr string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, network, addr)
		if err != nil {
			return nil, err
		}
		return tapped{conn, t}, nil
	}
}

func (t *tap) event() {
	if f := t.onEvent.Load(); f != nil {
		(*f)()
	}
}

type tapped struct {
	net.Conn
	tap *tap
}

func (c tapped) Write(p []byte) (int, error) {
	c.tap.event()
	defer c.tap.event()
	c.tap.sent.Add(int64(len(p)))
	return c.Conn.Write(p)
}

func (c tapped) Read(p []byte) (int, error) {
	defer c.tap.event()
	n, err := c.Conn.Read(p)
	c.tap.received.Add(int64(n))
	return n, err
}

func TestCutInsideAFlight(t *testing.T) {
	onRoutes(t, routes, func(t *testing.T, route route) {
		var wire tap
		r := newRig(t, setup{route: route, pool: wire.install})
		r.each("", dealt(ways, route), func(w way) {
			for toServer, bytes := range map[bool]*atomic.Int64{true: &wire.sent, false: &wire.received} {
				r.wantCommitted(r.write(r.Context(), w))
				bytes.Store(0)
				r.wantCommitted(r.write(r.Context(), w))
				for _, at := range cuts(int(bytes.Load())) {
					r.proxy.CutAfter(toServer, at)
					o := r.write(r.Context(), w)
					r.proxy.CutAfter(toServer, math.MaxInt32)
					if o.err != nil && (w.hooks() > 0 || !errors.Is(o.err, uow.ErrCommitUnknown)) {
						r.Fatalf("cut after %d bytes (to the server: %t): %v", at, toServer, o.err)
					}
					r.wantTrue(o)
					r.warm(w)
				}
			}
		})
	})
}

// PgBouncer forwards half a message and then its own error, so the client reads nonsense.
func TestCutInsideAnAnswerBehindAPooler(t *testing.T) {
	t.Parallel()
	var wire tap
	r := newRig(t, setup{route: everyLink[0], pool: wire.install})
	r.each("", []way{doQueue, doExec, run, lazyExec}, func(w way) {
		wire.received.Store(0)
		r.wantCommitted(r.write(r.Context(), w))
		stride := 17
		if w.name == lazyExec.name { // its answers are much like doExec's
			stride *= 3
		}
		for at, n := 0, int(wire.received.Load()); at < n; at += stride {
			r.proxy.CutAfter(false, at)
			o := r.write(r.Context(), w)
			r.proxy.CutAfter(false, math.MaxInt32)
			r.wantCommitted(o)
			r.warm(w)
		}
	})
}

func TestCutInsideTheAnswerToManyLocksBehindAPooler(t *testing.T) {
	t.Parallel()
	var wire tap
	r := newRig(t, setup{route: everyLink[0], pool: wire.install})
	r.exec(`INSERT INTO counters SELECT id, 0, 0 FROM generate_series(3, 100) id`)
	var rows []counter
	many := uow.Options{Locks: lockorder.Set{counters.ForUpdate(ask[[]int64](r, `SELECT array_agg(id) FROM counters`)...).Into(&rows)}}
	w := gated(many, func(_ context.Context, tx *uow.Tx) error {
		if len(rows) != 100 || rows[99].ID != 100 {
			t.Errorf("the callback got the rows %v", rows)
		}
		tx.Queue(incrementSQL, 1)
		return nil
	})
	r.warm(w)
	wire.received.Store(0)
	r.wantCommitted(r.write(t.Context(), w))
	middle := int(wire.received.Load()) / 2
	for at := middle; at < middle+36; at++ { // each byte of a row
		r.proxy.CutAfter(false, at)
		r.wantCommitted(r.write(t.Context(), w))
	}
}

// The nonsense can fall inside a value. Read then fails on that, before it hears of the lost connection.
func TestCutInsideARowOfReadBehindAPooler(t *testing.T) {
	t.Parallel()
	const digits = "1000000000000000001"
	var wire tap
	r := newRig(t, setup{route: everyLink[0], pool: wire.install})
	var end int // of Read's answer
	reading := func(name string, read func(context.Context, uow.Reader) (int64, error)) way {
		return way{name: name, write: func(ctx context.Context, db *uow.DB, o *outcome) error {
			_, err := uow.Run(ctx, db, locked, uow.Work[int64, any]{
				Read: func(ctx context.Context, q uow.Reader) (int64, error) {
					defer func() { end = int(wire.received.Load()) }()
					return read(ctx, q)
				},
				Write: func(_ context.Context, tx *uow.Tx, id int64) (any, error) {
					tx.Queue(incrementSQL, id)
					return nil, o.called(tx, nil)
				},
			})
			return err
		}}
	}
	scanned := reading("scanned", func(ctx context.Context, q uow.Reader) (int64, error) {
		n, err := uow.Get[int64](ctx, q, `SELECT `+digits)
		return n % 10, err
	})
	checked := reading("checked", func(ctx context.Context, q uow.Reader) (int64, error) {
		rows, _ := q.Query(ctx, `SELECT `+digits+`::text`)
		for rows.Next() {
			if string(rows.RawValues()[0]) != digits {
				return 0, errors.New("no such counter")
			}
		}
		return 1, rows.Err()
	})
	r.each("", []way{scanned, checked}, func(w way) {
		wire.received.Store(0)
		r.wantCommitted(r.write(r.Context(), w))
		for at, end := end-60, end; at < end; at += 3 {
			r.proxy.CutAfter(false, at)
			r.wantCommitted(r.write(r.Context(), w))
			r.warm(w)
		}
	})
}

// warm leaves the pool with a live connection that has run w.
func (r *rig) warm(w way) {
	r.Helper()
	_ = r.db.Pool().Ping(r.Context())
	must(r.T, w.write(r.Context(), r.db, &outcome{}))
}

// cuts returns offsets into a conversation of n bytes. The last 5 sent are Sync, and the last
// 6 received are ReadyForQuery: a cut inside those finds COMMIT done.
func cuts(n int) (offsets []int) {
	if !*everyByte {
		return []int{n / 2, n - 8, n - 2}
	}
	for at := range n {
		offsets = append(offsets, at)
	}
	return offsets
}

func TestCancelledAtEachInstant(t *testing.T) {
	onRoutes(t, routes, func(t *testing.T, route route) {
		var wire tap
		r := newRig(t, setup{route: route, pool: wire.install})
		r.each("", dealt(ways, route), func(w way) {
			for instant := int64(0); ; instant++ {
				ctx, cancel := context.WithCancel(r.Context())
				var events atomic.Int64
				count := func() {
					if events.Add(1) > instant {
						cancel()
					}
				}
				wire.onEvent.Store(&count)
				o := r.write(ctx, w.calling(count))
				wire.onEvent.Store(nil)
				cancel()
				if o.err != nil {
					r.wantCancelled(o)
				} else {
					r.wantTrue(o)
				}
				r.warm(w)
				if events.Load() <= instant {
					return
				}
			}
		})
	})
}
