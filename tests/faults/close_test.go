package faults

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/pguow/pguow/internal/testenv/wireproxy"
	"github.com/pguow/pguow/uow"
)

// closing starts Close, and returns once new units are refused.
func closing(t *testing.T, db *uow.DB) (closed <-chan struct{}) {
	t.Helper()
	done := make(chan struct{})
	go func() {
		defer close(done)
		db.Close()
	}()
	// On a finished context, a unit that is admitted does nothing.
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	await(t, "new units are refused", func() bool { return errors.Is(db.Apply(ctx, uow.Options{}), uow.ErrClosed) })
	return done
}

func TestCloseDuringTraffic(t *testing.T) {
	t.Parallel()
	r := newRig(t, setup{})
	db, err := uow.Open(t.Context(), r.dsn+"&pool_max_conns=2", uow.Config{LockTimeout: -1, AcquireTimeout: -1})
	must(t, err)
	var committed, hooked atomic.Int64
	var workers sync.WaitGroup
	for range 8 {
		workers.Go(func() {
			for {
				err := db.Do(t.Context(), locked, func(_ context.Context, tx *uow.Tx) error {
					tx.Queue(incrementSQL, 1)
					tx.AfterCommit(func(ctx context.Context) error {
						defer hooked.Add(1)
						return db.Apply(ctx, locked, uow.SQL(incrementSQL, 2))
					})
					return nil
				})
				if err != nil {
					if !errors.Is(err, uow.ErrClosed) {
						t.Error(err)
					}
					return
				}
				committed.Add(1)
			}
		})
	}
	await(t, "there is traffic", func() bool { return committed.Load() > 20 })
	db.Close()
	hookedAtClose := hooked.Load()
	workers.Wait()

	n := ask[[]int64](r, `SELECT array_agg(n ORDER BY id) FROM counters`)
	if want := committed.Load(); n[0] != want || n[1] != want || hookedAtClose != want {
		t.Errorf("%d units returned nil, but %d wrote, %d hooks wrote, and %d hooks had run when Close returned", want, n[0], n[1], hookedAtClose)
	}
	if open := db.Pool().Stat().TotalConns(); open != 0 {
		t.Errorf("%d connections are still open", open)
	}
}

func TestCloseWaitsForALostCommit(t *testing.T) {
	t.Parallel()
	for _, mode := range []wireproxy.Mode{wireproxy.DropResponse, wireproxy.Linger} {
		r := newRig(t, setup{})
		var err error
		r.db, err = uow.Open(t.Context(), r.proxy.DSN(), uow.Config{})
		must(t, err)
		f := r.freeze(t.Context(), doQueue, mode, "COMMIT")
		closed := closing(t, r.db)
		select {
		case <-closed:
			t.Fatal("Close returned while a unit was running")
		default:
		}
		r.wantCommitted(f.after(nil))
		<-closed
	}
}
