package faults

import (
	"context"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/testenv/pgserver"
	"github.com/pguow/pguow/internal/testenv/pgtest"
	"github.com/pguow/pguow/internal/testenv/wireproxy"
	"github.com/pguow/pguow/uow"
)

func newReplica(t *testing.T, primary *pgserver.Server) *pgserver.Server {
	t.Helper()
	replica, err := primary.Replica(t.Context())
	must(t, err)
	t.Cleanup(replica.Stop)
	return replica
}

// failOver loses the primary, and promotes a replica that has been shut down.
func failOver(t *testing.T, primary, replica *pgserver.Server, rigs ...*rig) {
	t.Helper()
	primary.Stop()
	must(t, replica.Resume(t.Context()))
	must(t, replica.Promote(t.Context()))
	for _, r := range rigs {
		r.moveTo(primary, replica)
	}
}

// moveTo sends new connections to another server, as a change of DNS does.
func (r *rig) moveTo(from, to *pgserver.Server) {
	r.dsn = strings.Replace(r.dsn, from.Addr(), to.Addr(), 1)
	r.probe = pgtest.Pool(r.T, r.dsn, 1)
	must(r.T, r.proxy.Retarget(r.dsn))
}

func TestFailoverToAnAsynchronousReplica(t *testing.T) {
	t.Parallel()
	primary := pgtest.Server(t, pgserver.Options{})
	r := newRig(t, setup{server: primary})
	replica := newReplica(t, primary)
	must(t, replica.Shutdown(t.Context()))

	o := r.strike(t.Context(), doQueue, wireproxy.DropResponse, "COMMIT", func() {
		xid := ask[string](r, `SELECT xmin::text FROM counters WHERE id = 1 AND n = 1`)
		failOver(t, primary, replica, r)
		if !r.reuse(xid) {
			t.Error("the new primary does not call the lost transaction committed, so nothing is shown")
		}
	})
	r.wantUnknown(o, 0)
	r.wantCommitted(r.write(t.Context(), doQueue))
}

func TestUnitWaitsForAPromotion(t *testing.T) {
	t.Parallel()
	primary := pgtest.Server(t, pgserver.Options{})
	r := newRig(t, setup{server: primary, pool: func(c *pgxpool.Config) {
		c.ConnConfig.ValidateConnect = pgconn.ValidateConnectTargetSessionAttrsReadWrite
	}})
	replica := newReplica(t, primary)
	o := r.expect(doQueue)
	r.moveTo(primary, replica)
	finish := r.launch(t.Context(), o)
	await(t, "the standby has been turned down", func() bool {
		select {
		case <-o.done:
			return true
		default:
			return r.dials.Load() >= 2
		}
	})
	must(t, replica.Promote(t.Context()))
	r.wantCommitted(finish())
}

// A commit that waits for its standby is published, unreplicated, by any cancel request or
// termination. pgx sends a cancel request whenever it loses a connection.
func TestFailoverToASynchronousStandby(t *testing.T) {
	t.Parallel()
	primary := pgtest.Server(t, pgserver.Options{})
	var rigs []*rig
	for range 6 {
		rigs = append(rigs, newRig(t, setup{server: primary}))
	}
	healthy, plain, cut, terminated, cancelled, cancelledApply := rigs[0], rigs[1], rigs[2], rigs[3], rigs[4], rigs[5]
	standby := newReplica(t, primary)
	admin := pgtest.Pool(t, primary.DSN(), 1)
	for _, sql := range []string{`ALTER SYSTEM SET synchronous_standby_names = '*'`, `SELECT pg_reload_conf()`, `CHECKPOINT`} {
		_, err := admin.Exec(t.Context(), sql)
		must(t, err)
	}
	await(t, "the standby is synchronous", func() bool {
		state, _ := uow.Get[string](t.Context(), admin, `SELECT sync_state FROM pg_stat_replication`)
		return state == "sync"
	})

	replicated := healthy.strike(t.Context(), doQueue, wireproxy.DropResponse, "COMMIT", nil)
	healthy.wantCommitted(replicated)
	must(t, standby.Shutdown(t.Context()))

	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	waiting := func(ctx context.Context, r *rig, w way) (finish func() *outcome) {
		_, finish = r.start(ctx, w)
		r.awaitWaiter("SyncRep")
		return finish
	}
	unprotected := waiting(t.Context(), plain, plainPgx)
	finishes := map[*rig]func() *outcome{
		cut:            waiting(t.Context(), cut, doQueue),
		terminated:     waiting(t.Context(), terminated, doExec),
		cancelled:      waiting(ctx, cancelled, doQueue),
		cancelledApply: waiting(ctx, cancelledApply, apply),
	}
	const waiter = `(pid) FROM pg_stat_activity WHERE usename = user AND wait_event = 'SyncRep'`
	plain.exec(`SELECT pg_cancel_backend` + waiter)
	cut.proxy.CutAll()
	terminated.exec(`SELECT pg_terminate_backend` + waiter)
	cancel()
	for _, finish := range finishes {
		finish()
	}
	misled := unprotected()

	failOver(t, primary, standby, rigs...)
	healthy.wantCommitted(replicated)
	if misled.err != nil || plain.written(misled) != 0 {
		t.Errorf("plain pgx got %v, and wrote %d times: want a nil that the failover makes false", misled.err, plain.written(misled))
	}
	for r, finish := range finishes {
		r.wantUnknown(finish(), 0)
	}
}
