package faults

import (
	"context"
	"errors"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/testenv/pgtest"
	"github.com/pguow/pguow/internal/testenv/wireproxy"
	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
)

func TestLostBeforeCommitIsRetried(t *testing.T) {
	onRoutes(t, everyLink, func(t *testing.T, route route) {
		r := newRig(t, setup{route: route})
		for _, c := range []struct {
			name  string
			ways  []way
			mode  wireproxy.Mode
			text  string
			calls int
		}{
			{"read", []way{run, modify}, wireproxy.DropResponse, "counters", 1},
			{"opening", []way{doQueue}, wireproxy.DropResponse, "BEGIN", 1},
			{"opening with the first statement", []way{lazyQueue, lazyExec, joined}, wireproxy.DropResponse, "BEGIN", 2},
			{"statement", []way{doExec}, wireproxy.DropResponse, "UPDATE counters", 2},
			{"versioned update", []way{run}, wireproxy.DropResponse, "RETURNING", 2},
			{"statement, and the backend lingers", []way{doExec}, wireproxy.Linger, "UPDATE counters", 2},
		} {
			r.each(c.name, c.ways, func(w way) {
				o := r.strike(r.Context(), w, c.mode, c.text, nil)
				r.wantCommitted(o)
				r.wantCalls(o, c.calls)
			})
		}
	})
}

func TestLostCommitIsResolved(t *testing.T) {
	onRoutes(t, everyLink, func(t *testing.T, route route) {
		r := newRig(t, setup{route: route})
		for _, c := range []struct {
			name  string
			mode  wireproxy.Mode
			calls int
		}{
			{"committed", wireproxy.DropResponse, 1},
			{"never arrived", wireproxy.DropRequest, 2},
			{"the backend lingers", wireproxy.Linger, 2},
		} {
			r.each(c.name, dealt(twoFlights, route), func(w way) {
				o := r.strike(r.Context(), w, c.mode, w.commit, nil)
				r.wantCommitted(o)
				r.wantCalls(o, c.calls)
			})
		}
	})
}

func TestLostOnlyFlightIsUnknownAndNotRepeated(t *testing.T) {
	onRoutes(t, everyLink, func(t *testing.T, route route) {
		r := newRig(t, setup{route: route})
		r.each("", oneFlight, func(w way) {
			r.wantUnknown(r.strike(r.Context(), retried(w), wireproxy.DropResponse, w.commit, nil), 1)
			r.wantUnknown(r.strike(r.Context(), retried(w), wireproxy.DropRequest, w.commit, nil), 0)
		})
	})
}

// retried puts w inside a retry.Do that would retry any error.
func retried(w way) way {
	inner := w.write
	w.write = func(ctx context.Context, db *uow.DB, o *outcome) error {
		return retry.Do(ctx, retry.Policy{Also: func(error) bool { return true }}, func(ctx context.Context) error { return inner(ctx, db, o) })
	}
	return w
}

var plainPgx = way{name: "pgx", write: func(ctx context.Context, db *uow.DB, _ *outcome) error {
	return pgx.BeginFunc(ctx, db.Pool(), func(tx pgx.Tx) error {
		_, err := tx.Exec(ctx, incrementSQL, 1)
		return err
	})
}}

// On a new connection the opening is prepared in a transaction whose id the unit never learns.
func TestABackendThatLingersAfterAPrepareLetsGoOfItsTables(t *testing.T) {
	t.Parallel()
	r := newRig(t, setup{})
	r.wantCommitted(r.strike(t.Context(), doQueue, wireproxy.Linger, "FOR NO KEY UPDATE", nil))
	r.exec(`BEGIN; SET LOCAL lock_timeout = '1min'; LOCK counters; COMMIT`)
}

func TestLostCommitOnPlainPgx(t *testing.T) {
	t.Parallel()
	r := newRig(t, setup{})
	if o := r.strike(t.Context(), retried(plainPgx), wireproxy.DropResponse, "commit", nil); o.err != nil || r.written(o) != 2 {
		t.Errorf("a blind retry returned %v and wrote %d times, want nil and 2", o.err, r.written(o))
	}
	if o := r.strike(t.Context(), plainPgx, wireproxy.DropResponse, "commit", nil); o.err == nil || retry.Classify(o.err) != retry.None {
		t.Errorf("retry.Do would repeat %v", o.err)
	}
}

func TestOnlyTheLingeringBackendIsEnded(t *testing.T) {
	onRoutes(t, routes[:2], func(t *testing.T, route route) {
		r := newRig(t, setup{route: route})
		bystander := r.outside()
		defer bystander.Close(t.Context())
		var lingering []int32
		o := r.strike(t.Context(), doQueue, wireproxy.Linger, "COMMIT", func() {
			lingering = ask[[]int32](r, `SELECT array_agg(pid) FROM pg_stat_activity WHERE usename = user AND backend_xid IS NOT NULL`)
			// It looks as much like the unit as a session can.
			_, err := bystander.Exec(t.Context(), `BEGIN; INSERT INTO counters VALUES (3, 0, 0);
				SELECT set_config('application_name', application_name, true) FROM pg_stat_activity WHERE usename = user AND application_name LIKE 'uow:%'`)
			must(t, err)
		})
		r.wantCommitted(o)
		if len(lingering) != 1 {
			t.Fatalf("the backends %v held a transaction, want one", lingering)
		}
		await(t, "the backend has gone", func() bool {
			return ask[bool](r, `SELECT count(*) = 0 FROM pg_stat_activity WHERE pid = $1`, lingering[0])
		})
		if tag, err := bystander.Exec(t.Context(), `COMMIT`); err != nil || tag.String() != "COMMIT" {
			t.Errorf("the bystander's commit gave %v, %v", tag, err)
		}
	})
}

func TestLostCommitIsResolvedWhileThePoolWaitsForItsLocks(t *testing.T) {
	t.Parallel()
	r := newRig(t, setup{pool: func(c *pgxpool.Config) { c.MaxConns = 2 }})
	waiters := make(chan error, 2)
	o := r.strike(t.Context(), doQueue, wireproxy.Linger, "COMMIT", func() {
		for range cap(waiters) {
			go func() { waiters <- r.db.Apply(t.Context(), locked, uow.SQL(incrementSQL, 2)) }()
		}
		r.awaitWaiter("Lock")
	})
	r.wantCommitted(o)
	must(t, errors.Join(<-waiters, <-waiters))
}

func TestLostCommitWaitsForTheServerToBeReachable(t *testing.T) {
	t.Parallel()
	r := newRig(t, setup{})
	f := r.freeze(t.Context(), doQueue, wireproxy.DropResponse, "COMMIT")
	r.proxy.Refuse(true)
	dials := r.dials.Load()
	f.thaw()
	await(t, "a connection has been refused", func() bool { return r.dials.Load() >= dials+2 })
	r.proxy.Refuse(false)
	r.wantCommitted(f.finish())
}

func TestLostCommitWithNoServerIsUnknown(t *testing.T) {
	t.Parallel()
	r := newRig(t, setup{})
	o := r.strike(t.Context(), retried(doQueue), wireproxy.DropResponse, "COMMIT", func() { r.proxy.Refuse(true) })
	r.wantUnknown(o, 1)
	if xid := ask[string](r, `SELECT xmin::text FROM counters WHERE id = 1`); !strings.Contains(o.err.Error(), "transaction "+xid+" ") {
		t.Errorf("%q does not name transaction %s", o.err, xid)
	}
}

func TestLostReadOnlyUnitIsRetried(t *testing.T) {
	t.Parallel()
	r := newRig(t, setup{})
	r.proxy.Inject(wireproxy.Fault{Match: containing("COMMIT"), Mode: wireproxy.DropResponse})
	attempt, err := uow.Value(t.Context(), r.db, uow.Options{ReadOnly: true}, func(_ context.Context, tx *uow.Tx) (int, error) {
		return tx.Attempt(), nil
	})
	if attempt != 2 || err != nil {
		t.Errorf("got attempt %d and %v, want 2 and nil", attempt, err)
	}
}

func TestLostConnectionRestartsTheUnitWhateverTheCallbackDoes(t *testing.T) {
	t.Parallel()
	r := newRig(t, setup{})
	swallowing := way{name: "Do+Do", write: func(ctx context.Context, db *uow.DB, o *outcome) error {
		return db.Do(ctx, locked, func(ctx context.Context, tx *uow.Tx) error {
			_ = tx.Do(ctx, uow.Options{}, func(ctx context.Context, tx *uow.Tx) error {
				_, _ = tx.Exec(ctx, incrementSQL, 1)
				return nil
			})
			return o.called(tx, nil)
		})
	}}
	for _, text := range []string{"SAVEPOINT", "UPDATE counters", "RELEASE"} {
		o := r.strike(t.Context(), swallowing, wireproxy.Linger, text, nil)
		r.wantCommitted(o)
		r.wantCalls(o, 2)
	}
}

func TestLostConnectionsEndWithThePolicy(t *testing.T) {
	t.Parallel()
	r := newRig(t, setup{})
	for range 3 {
		r.proxy.Inject(wireproxy.Fault{Match: containing("COMMIT"), Mode: wireproxy.DropRequest})
	}
	o := r.write(t.Context(), way{name: "Do", write: func(ctx context.Context, db *uow.DB, o *outcome) error {
		return db.Do(ctx, uow.Options{Retry: &retry.Policy{MaxAttempts: 3}}, func(_ context.Context, tx *uow.Tx) error {
			tx.Queue(incrementSQL, 1)
			return o.called(tx, nil)
		})
	}})
	r.wantFailed(o, retry.ErrExhausted)
	r.wantCalls(o, 3)
	if o.afterRollback != 1 {
		t.Errorf("%d rollback hooks ran, want the last attempt's", o.afterRollback)
	}
}

func TestLostDuringAfterConnectIsRetried(t *testing.T) {
	t.Parallel()
	r := newRig(t, setup{pool: func(c *pgxpool.Config) {
		c.AfterConnect = func(ctx context.Context, conn *pgx.Conn) error {
			_, err := conn.Exec(ctx, `SET work_mem = '8MB'`)
			return err
		}
	}})
	r.wantCommitted(r.strike(t.Context(), doQueue, wireproxy.DropResponse, "work_mem", nil))
}

func TestLingeringBackendIsEndedOnASlowServer(t *testing.T) {
	t.Parallel()
	var slow atomic.Bool
	r := newRig(t, setup{pool: func(c *pgxpool.Config) {
		c.BeforeConnect = func(context.Context, *pgx.ConnConfig) error {
			if slow.Swap(false) {
				time.Sleep(graceTime + graceTime/10)
			}
			return nil
		}
	}})
	r.wantCommitted(r.strike(t.Context(), doExec, wireproxy.Linger, "UPDATE counters", func() { slow.Store(true) }))
}

func TestNormalPathPaysNothingForIt(t *testing.T) {
	t.Parallel()
	r := newRig(t, setup{pool: new(tap).install})
	want := map[string]int64{doQueue.name: 2, apply.name: 1}
	r.each("", []way{doQueue, apply}, func(w way) {
		trips, dials := r.proxy.RoundTrips(), r.dials.Load()
		r.wantCommitted(r.write(r.Context(), w))
		if trips, dials = r.proxy.RoundTrips()-trips, r.dials.Load()-dials; trips != want[w.name] || dials != 0 {
			r.Errorf("%d round trips and %d new connections, want %d and 0", trips, dials, want[w.name])
		}
	})
}

func TestFullServer(t *testing.T) {
	t.Parallel()
	r := newRig(t, setup{})
	server, err := sharedServer()
	must(t, err)
	admin, role := pgtest.Pool(t, server.DSN(), 1), ask[string](r, `SELECT quote_ident(user)`)
	limit := func(n string) {
		_, err := admin.Exec(t.Context(), `ALTER ROLE `+role+` CONNECTION LIMIT `+n)
		must(t, err)
	}
	limit("0")
	_, finish := r.start(t.Context(), doQueue)
	await(t, "a connection has been refused", func() bool { return r.dials.Load() >= 2 })
	limit("-1")
	r.wantCommitted(finish())

	r.wantUnknown(r.strike(t.Context(), doQueue, wireproxy.DropResponse, "COMMIT", func() { limit("0") }), 1)
}
