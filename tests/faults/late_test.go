package faults

import (
	"context"
	"encoding/binary"
	"fmt"
	"net"
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/uow"
)

// slowCancels is a network that keeps each cancel request, for the test to deliver.
type slowCancels chan []byte

func (s slowCancels) install(c *pgxpool.Config) {
	cancelByRequest(c)
	c.ConnConfig.DialFunc = func(ctx context.Context, network, addr string) (net.Conn, error) {
		conn, err := new(net.Dialer).DialContext(ctx, network, addr)
		if err != nil {
			return nil, err
		}
		return cancelKeeper{conn, s}, nil
	}
}

type cancelKeeper struct {
	net.Conn
	kept slowCancels
}

func (c cancelKeeper) Write(p []byte) (int, error) {
	const cancelRequestCode = 80877102
	if len(p) < 16 || binary.BigEndian.Uint32(p[4:]) != cancelRequestCode {
		return c.Conn.Write(p)
	}
	c.kept <- append([]byte(nil), p...)
	return len(p), c.Close()
}

// deliver returns once the server has acted on the request.
func (r *rig) deliver(request []byte) {
	config := r.probe.Config().ConnConfig
	conn, err := net.Dial("tcp", net.JoinHostPort(config.Host, fmt.Sprint(config.Port)))
	must(r.T, err)
	defer conn.Close()
	_, err = conn.Write(request)
	must(r.T, err)
	_, _ = conn.Read(make([]byte, 1)) // the server hangs up when it has
}

func TestLateCancelRequestMissesTheNextUnit(t *testing.T) {
	t.Parallel()
	cancels := make(slowCancels, 100)
	r := newRig(t, setup{pool: cancels.install})
	query := func(ctx context.Context, q uow.Reader) error { return drain(q.Query(ctx, gateSQL)) }
	// late cancels a waiter that then gets its lock, and lets the request arrive while the next unit waits.
	late := func(first way) *outcome {
		release := r.hold(gateSQL)
		ctx, cancel := context.WithCancel(t.Context())
		_, finish := r.start(ctx, first)
		r.awaitWaiter("Lock")
		cancel()
		request := <-cancels
		release()
		finish()

		release = r.hold(`SELECT FROM counters FOR UPDATE`)
		_, finish = r.start(t.Context(), lazyExec)
		r.awaitWaiter("Lock")
		r.deliver(request)
		release()
		for len(cancels) > 0 {
			<-cancels
		}
		return finish()
	}
	r.wantCommitted(late(gated(locked, execGate)))
	r.wantCommitted(late(gated(uow.Options{}, execGate)))
	r.wantCommitted(late(gated(locked, func(ctx context.Context, tx *uow.Tx) error { return query(ctx, tx) })))
	r.wantCommitted(late(gated(locked, func(_ context.Context, tx *uow.Tx) error {
		tx.Queue(gateSQL)
		return nil
	})))
	r.wantCommitted(late(way{name: "Read", write: func(ctx context.Context, db *uow.DB, _ *outcome) error {
		_, err := uow.Run(ctx, db, locked, uow.Work[any, any]{
			Read:  func(ctx context.Context, q uow.Reader) (any, error) { return nil, query(ctx, q) },
			Write: func(context.Context, *uow.Tx, any) (any, error) { return nil, nil },
		})
		return err
	}}))

	unprotected := late(way{name: "pgx", write: func(ctx context.Context, db *uow.DB, _ *outcome) error { return query(ctx, db.Pool()) }})
	if r.wantTrue(unprotected); failure.Code(unprotected.err) != "57014" {
		t.Errorf("after a query of the pool's own, the unit got %v: want 57014, or nothing is shown", unprotected.err)
	}
}
