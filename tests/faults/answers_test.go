package faults

import (
	"context"
	"errors"
	"testing"

	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/uow"
)

func TestServerSaysUnknownAtCommit(t *testing.T) {
	onRoutes(t, direct, func(t *testing.T, route route) {
		r := newRig(t, setup{route: route})
		for _, code := range []string{"40003", "08007"} {
			undo := r.atCommit(`RAISE SQLSTATE '` + code + `'`)
			for _, w := range ways {
				r.wantUnknown(r.write(t.Context(), retried(w)), 0)
			}
			row := ask[counter](r, `SELECT * FROM counters WHERE id = 1`)
			if err := versioned.Delete(t.Context(), r.db.Pool(), row); !errors.Is(err, uow.ErrCommitUnknown) {
				t.Errorf("Delete returned %v, want ErrCommitUnknown", err)
			}
			undo()
		}
		r.atCommit(`RAISE SQLSTATE '08006'`) // as a wrapper of foreign data does for its own connection
		for _, w := range units {
			r.wantUnknown(r.write(t.Context(), retried(w)), 0)
		}
	})
}

func TestServerRefusesCommit(t *testing.T) {
	onRoutes(t, direct, func(t *testing.T, route route) {
		r := newRig(t, setup{route: route})
		for code, body := range map[string]string{"P0001": `RAISE 'no'`, "22012": `PERFORM 1 / 0`, "23505": `INSERT INTO counters VALUES (2, 0, 0)`} {
			undo := r.atCommit(body)
			for _, w := range ways {
				o := r.write(t.Context(), w)
				if failure.Code(o.err) != code {
					t.Errorf("%s returned %v, want the server's error", w.name, o.err)
				}
				r.wantTrue(o)
				r.wantCalls(o, 1)
			}
			undo()
		}
		if dials := r.dials.Load(); dials != 1 {
			t.Errorf("%d connections were made, want one: such an error needs no inquiry", dials)
		}
	})
}

const terminateSQL = `SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity WHERE usename = user AND wait_event_type = 'Lock'`

func TestTerminatedBackend(t *testing.T) {
	onRoutes(t, routes, func(t *testing.T, route route) {
		r := newRig(t, setup{route: route})
		terminateWaiter := func(w way, lock string) *outcome {
			release := r.hold(lock)
			_, finish := r.start(r.Context(), w)
			r.awaitWaiter("Lock")
			r.exec(terminateSQL)
			release()
			return finish()
		}
		r.each("waiting for a declared lock", []way{doQueue, apply, joined}, func(w way) {
			r.wantCommitted(terminateWaiter(w, `SELECT FROM counters WHERE id = 2 FOR UPDATE`))
		})
		r.atCommit(`PERFORM pg_advisory_xact_lock(hashtext(user))`)
		r.each("inside COMMIT", dealt(units, route), func(w way) {
			o := terminateWaiter(w, gateSQL)
			r.wantCommitted(o)
			r.wantCalls(o, 2)
		})
		r.each("inside COMMIT", []way{modify}, func(w way) { r.wantUnknown(terminateWaiter(w, gateSQL), 0) })
	})
}

func TestUnsentCommitIsNotUnknown(t *testing.T) {
	onRoutes(t, direct, func(t *testing.T, route route) {
		r := newRig(t, setup{route: route})
		writes := []uow.Statement{uow.SQL(incrementSQL, 1), uow.SQL(incrementSQL, make(chan int))}
		o := r.write(t.Context(), way{name: apply.name, write: func(ctx context.Context, db *uow.DB, _ *outcome) error {
			return db.Apply(ctx, locked, writes...)
		}})
		if o.err == nil || errors.Is(o.err, uow.ErrCommitUnknown) {
			t.Errorf("Apply returned %v, want the argument's error", o.err)
		}
		r.wantTrue(o)
	})
}
