package faults

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgconn/ctxwatch"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/testenv/wireproxy"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/uow"
)

const (
	gateSQL     = `SELECT pg_advisory_xact_lock(hashtext(user))`
	heldLockSQL = `SELECT count(*) FROM pg_locks JOIN pg_stat_activity USING (pid) WHERE usename = user AND application_name LIKE 'uow:%'`
)

// graceTime is how long a unit waits for the server to act on a cancel request, or to end a backend.
const graceTime = time.Second

// wantCancelled allows ErrCommitUnknown to Modify, which has no way to ask, and to an Apply that has hung up on a stalled server.
func (r *rig) wantCancelled(o *outcome) {
	r.Helper()
	if errors.Is(o.err, uow.ErrCommitUnknown) && (o.way.name == modify.name || o.way.name == apply.name && o.took > graceTime) {
		r.wantTrue(o)
		return
	}
	r.wantFailed(o, context.Canceled)
}

// cancelWaiter cancels w while it waits for lock, which stays held until the test has looked.
func cancelWaiter(r *rig, w way, lock string) {
	r.Helper()
	defer r.hold(lock)()
	ctx, cancel := context.WithCancel(r.Context())
	defer cancel()
	_, finish := r.start(ctx, w)
	r.awaitWaiter("Lock")
	cancel()
	r.wantCancelled(finish())
	await(r.T, "the unit holds no lock", func() bool { return ask[int](r, heldLockSQL) == 0 })
}

func gated(o uow.Options, pass func(context.Context, *uow.Tx) error) way {
	return way{name: "Do", write: func(ctx context.Context, db *uow.DB, out *outcome) error {
		return db.Do(ctx, o, func(ctx context.Context, tx *uow.Tx) error { return out.called(tx, pass(ctx, tx)) })
	}}
}

func execGate(ctx context.Context, tx *uow.Tx) error {
	_, err := tx.Exec(ctx, gateSQL)
	return err
}

func testCancelledWaits(r *rig) {
	r.each("a declared lock", []way{doQueue, apply, joined}, func(w way) { cancelWaiter(r, w, `SELECT FROM counters WHERE id = 2 FOR UPDATE`) })
	cancelWaiter(r, gated(locked, execGate), gateSQL)
	cancelWaiter(r, gated(uow.Options{}, execGate), gateSQL)
	cancelWaiter(r, gated(uow.Options{ReadOnly: true, Locks: lockorder.Set{lockorder.Advisory("faults", r.dsn)}}, execGate), gateSQL)
	cancelWaiter(r, gated(locked, func(_ context.Context, tx *uow.Tx) error {
		tx.Queue(incrementSQL, 1)
		tx.Queue(gateSQL)
		return nil
	}), gateSQL)
	cancelWaiter(r, way{name: "Run", write: func(ctx context.Context, db *uow.DB, _ *outcome) error {
		_, err := uow.Run(ctx, db, locked, uow.Work[any, any]{
			Read:  func(ctx context.Context, q uow.Reader) (any, error) { return q.Exec(ctx, gateSQL) },
			Write: func(context.Context, *uow.Tx, any) (any, error) { return nil, nil },
		})
		return err
	}}, gateSQL)
	r.atCommit(`PERFORM pg_advisory_xact_lock(hashtext(user))`)
	r.each("inside COMMIT", []way{doExec, apply}, func(w way) { cancelWaiter(r, w, gateSQL) })
}

func TestCancelledWhileWaitingOnTheServer(t *testing.T) {
	onRoutes(t, routes, func(t *testing.T, route route) { testCancelledWaits(newRig(t, setup{route: route})) })
}

// With this handler, which pgx offers, a context that ends sends a cancel request and keeps the connection.
func cancelByRequest(c *pgxpool.Config) {
	c.ConnConfig.BuildContextWatcherHandler = func(conn *pgconn.PgConn) ctxwatch.Handler {
		return &pgconn.CancelRequestContextWatcherHandler{Conn: conn, DeadlineDelay: 3 * patience}
	}
}

func TestCancelRequestHandler(t *testing.T) {
	t.Parallel()
	r := newRig(t, setup{pool: cancelByRequest})
	r.wantCommitted(r.write(t.Context(), doQueue.calling(func() { time.Sleep(slowCallback) })))
	testCancelledWaits(r)
}

// slowCallback is long enough for a unit to check its connection before COMMIT.
const slowCallback = 50 * time.Millisecond

func TestCancelledBetweenStatementsKeepsTheConnection(t *testing.T) {
	t.Parallel()
	r := newRig(t, setup{})
	r.each("", twoFlights, func(w way) {
		ctx, cancel := context.WithCancel(r.Context())
		dials := r.dials.Load()
		o := r.write(ctx, w.calling(cancel))
		r.wantFailed(o, context.Canceled)
		r.wantCommitted(r.write(r.Context(), w))
		if r.dials.Load() != dials || o.afterRollback != 1 {
			r.Errorf("%d new connections and %d rollback hooks, want 0 and 1", r.dials.Load()-dials, o.afterRollback)
		}
	})
}

func TestCancelledOnASilentNetwork(t *testing.T) {
	onRoutes(t, routes[:2], func(t *testing.T, route route) {
		r := newRig(t, setup{route: route})
		silence := func(w way, text string) *outcome {
			ctx, cancel := context.WithCancel(t.Context())
			return r.strike(ctx, w, wireproxy.Blackhole, text, cancel)
		}
		r.wantFailed(silence(doQueue, "BEGIN"), context.Canceled)
		r.wantFailed(silence(doExec, "UPDATE counters"), context.Canceled)
		r.wantCommitted(silence(doQueue, "COMMIT"))
		r.wantUnknown(silence(apply, "COMMIT"), 1)
		r.wantUnknown(silence(modify, modify.commit), 1)
	})
}

func TestCancelledWhileTheBackendLingers(t *testing.T) {
	t.Parallel()
	r := newRig(t, setup{})
	for _, text := range []string{"UPDATE counters", "COMMIT"} {
		ctx, cancel := context.WithCancel(t.Context())
		r.wantFailed(r.strike(ctx, doExec, wireproxy.Linger, text, cancel), context.Canceled)
	}
}

func TestCancelledWhileWaitingForAConnection(t *testing.T) {
	t.Parallel()
	r := newRig(t, setup{})
	conn, err := r.db.Pool().Acquire(t.Context())
	must(t, err)
	defer conn.Release()
	for _, w := range ways {
		ctx, cancel := context.WithTimeout(t.Context(), 20*time.Millisecond)
		r.wantFailed(r.write(ctx, w), context.DeadlineExceeded)
		cancel()
	}
}
