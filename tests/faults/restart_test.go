package faults

import (
	"context"
	"errors"
	"os"
	"testing"
	"time"

	"github.com/pguow/pguow/internal/testenv/pgserver"
	"github.com/pguow/pguow/internal/testenv/pgtest"
	"github.com/pguow/pguow/internal/testenv/wireproxy"
	"github.com/pguow/pguow/uow"
)

// recovered returns once the server, which has dropped every connection, answers again.
func (r *rig) recovered() {
	r.Helper()
	r.probe.Reset()
	await(r.T, "the server is back", func() bool { return r.probe.Ping(r.Context()) == nil })
}

// openTransaction returns the one transaction that the role has open.
func (r *rig) openTransaction() (xid string, pid int) {
	r.Helper()
	open := ask[struct {
		XID string `db:"xid"`
		PID int    `db:"pid"`
	}](r, `SELECT backend_xid::text AS xid, pid FROM pg_stat_activity WHERE usename = user AND backend_xid IS NOT NULL`)
	return open.XID, open.PID
}

// reuse commits transactions until the server has given out xid, and reports whether it now calls xid committed.
func (r *rig) reuse(xid string) bool {
	r.Helper()
	await(r.T, "the id is given out", func() bool { return ask[bool](r, `SELECT pg_current_xact_id() >= $1::text::xid8`, xid) })
	return ask[string](r, `SELECT pg_xact_status($1::text::xid8)`, xid) == "committed"
}

func TestServerGoesDown(t *testing.T) {
	t.Parallel()
	server := pgtest.Server(t, pgserver.Options{})
	r := newRig(t, setup{server: server})
	cycle := func(how func(context.Context) error) func() {
		return func() {
			must(r.T, how(r.Context()))
			r.recovered()
		}
	}

	r.each("refused until it is back", []way{run, apply, modify}, func(w way) {
		o := r.expect(w)
		r.db.Pool().Reset()
		must(r.T, server.Shutdown(r.Context()))
		dials := r.dials.Load()
		finish := r.launch(r.Context(), o)
		await(r.T, "a connection has been refused", func() bool { return r.dials.Load() >= dials+2 })
		cycle(server.Resume)()
		r.wantCommitted(finish())
	})

	for name, how := range map[string]func(context.Context) error{"restart": server.Restart, "crash": server.Crash} {
		r.each(name+" after COMMIT", []way{doQueue}, func(w way) {
			r.wantUnknown(r.strike(r.Context(), retried(w), wireproxy.DropResponse, "COMMIT", cycle(how)), 1)
		})
		r.each(name+" before a statement", []way{doExec}, func(w way) {
			r.wantCommitted(r.strike(r.Context(), w, wireproxy.DropRequest, "UPDATE counters", cycle(how)))
		})
		// COMMIT is all that is left to send, and a look at the socket shows that it need not be.
		r.each(name+" during the callback", []way{doExec}, func(w way) {
			for range 5 { // a stalled goroutine can miss its look
				var cycled bool
				o := r.write(r.Context(), w.calling(func() {
					if !cycled {
						cycled = true
						if err := how(r.Context()); err != nil {
							r.Error(err)
						}
						time.Sleep(slowCallback)
					}
				}))
				r.recovered()
				if r.wantTrue(o); !errors.Is(o.err, uow.ErrCommitUnknown) {
					r.wantCommitted(o)
					return
				}
			}
			r.Error("the dead connection was never noticed before COMMIT")
		})
	}

	// The postmaster outlives the crash, and the id goes to another transaction, which commits.
	unlocked := gated(uow.Options{}, func(_ context.Context, tx *uow.Tx) error {
		tx.Queue(incrementSQL, 1)
		return nil
	})
	r.each("a backend crashes", []way{unlocked}, func(w way) {
		const startSQL = `SELECT pg_postmaster_start_time()::text`
		for range 5 { // the id is not reused if it happens to reach the WAL first
			started, reused := ask[string](r, startSQL), false
			r.wantUnknown(r.strike(r.Context(), w, wireproxy.Linger, "COMMIT", func() {
				xid, pid := r.openTransaction()
				killBackend(r, pid)
				reused = r.reuse(xid)
			}), 0)
			if ask[string](r, startSQL) != started {
				r.Fatal("the postmaster has restarted too")
			}
			if reused {
				return
			}
		}
		r.Error("the server never called the lost transaction committed, so nothing was shown")
	})
}

func killBackend(r *rig, pid int) {
	r.Helper()
	witness := r.outside()
	defer witness.Close(r.Context())
	backend, err := os.FindProcess(pid)
	must(r.T, err)
	must(r.T, backend.Kill())
	await(r.T, "the other backends are ended", func() bool { return witness.Ping(r.Context()) != nil })
	r.recovered()
}
