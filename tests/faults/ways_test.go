package faults

import (
	"context"
	"slices"
	"time"

	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/optimistic"
	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
)

type counter struct{ ID, N, Version int64 }

var (
	counters  = lockorder.NewTable[int64]("counters", "id")
	versioned = optimistic.NewTable[counter](counters)
	locked    = uow.Options{Locks: lockorder.Set{counters.ForNoKeyUpdate(1, 2)}}
)

const incrementSQL = `UPDATE counters SET n = n + 1, version = version + 1 WHERE id = $1`

// A way adds 1 to counter 1, so the counter tells how often it took effect.
type way struct {
	name   string
	commit string // text of the flight that commits
	write  func(context.Context, *uow.DB, *outcome) error
	during func() // runs as the callback's last act
}

// hooks is how many hooks of each kind w registers.
func (w way) hooks() int {
	if w.name == apply.name || w.name == modify.name {
		return 0
	}
	return 1
}

func (w way) calling(during func()) way {
	w.during = during
	return w
}

var (
	doQueue = way{name: "Do+Queue", commit: "COMMIT", write: func(ctx context.Context, db *uow.DB, o *outcome) error {
		return db.Do(ctx, locked, func(_ context.Context, tx *uow.Tx) error {
			tx.Queue(incrementSQL, 1)
			return o.called(tx, nil)
		})
	}}
	doExec = way{name: "Do+Exec", commit: "COMMIT", write: func(ctx context.Context, db *uow.DB, o *outcome) error {
		return db.Do(ctx, locked, func(ctx context.Context, tx *uow.Tx) error {
			_, err := tx.Exec(ctx, incrementSQL, 1)
			return o.called(tx, err)
		})
	}}
	lazyQueue = way{name: "lazy Queue", commit: "COMMIT", write: func(ctx context.Context, db *uow.DB, o *outcome) error {
		return db.Do(ctx, uow.Options{}, func(_ context.Context, tx *uow.Tx) error {
			tx.Queue(incrementSQL, 1)
			return o.called(tx, nil)
		})
	}}
	// Its one statement travels with BEGIN.
	lazyExec = way{name: "lazy Exec", commit: "COMMIT", write: func(ctx context.Context, db *uow.DB, o *outcome) error {
		return db.Do(ctx, uow.Options{}, func(ctx context.Context, tx *uow.Tx) error {
			_, err := tx.Exec(ctx, incrementSQL, 1)
			return o.called(tx, err)
		})
	}}
	// Its lock travels with BEGIN, and its write with COMMIT. It drops the inner unit's error.
	joined = way{name: "Join", commit: "COMMIT", write: func(ctx context.Context, db *uow.DB, o *outcome) error {
		return db.Do(ctx, uow.Options{}, func(ctx context.Context, tx *uow.Tx) error {
			_ = tx.Do(ctx, uow.Options{Join: true, Locks: locked.Locks}, func(_ context.Context, tx *uow.Tx) error {
				tx.Queue(incrementSQL, 1)
				return nil
			})
			return o.called(tx, nil)
		})
	}}
	run = way{name: "Run", commit: "COMMIT", write: func(ctx context.Context, db *uow.DB, o *outcome) error {
		_, err := uow.Run(ctx, db, locked, uow.Work[counter, counter]{
			Read: func(ctx context.Context, q uow.Reader) (counter, error) { return versioned.Get(ctx, q, 1) },
			Write: func(ctx context.Context, tx *uow.Tx, c counter) (counter, error) {
				c.N++
				c, err := versioned.Update(ctx, tx, c, "n")
				return c, o.called(tx, err)
			},
		})
		return err
	}}
	apply = way{name: "Apply", commit: "COMMIT", write: func(ctx context.Context, db *uow.DB, _ *outcome) error {
		return db.Apply(ctx, locked, uow.SQL(incrementSQL, 1))
	}}
	modify = way{name: "Modify", commit: "UPDATE ", write: func(ctx context.Context, db *uow.DB, o *outcome) error {
		_, err := versioned.Modify(ctx, db.Pool(), retry.Policy{MaxAttempts: 10_000, MaxElapsed: patience}, 1, func(c *counter) error {
			c.N++
			return o.called(nil, nil)
		})
		return err
	}}

	twoFlights = []way{doQueue, doExec, run, lazyQueue, lazyExec, joined} // they know their transaction's id before COMMIT
	oneFlight  = []way{apply, modify}
	units      = append([]way{apply}, twoFlights...)
	ways       = append([]way{modify}, units...)
)

// dealt returns the share of ways for one of the routes, for a test too slow for all on each.
// The default exec mode gets all, as does a long run; each way also gets two or three of the other routes.
func dealt(ways []way, to route) (share []way) {
	turn := slices.Index(everyLink, to)
	for i, w := range ways {
		if *everyByte || to == direct[0] || (i+turn)%2 == 0 {
			share = append(share, w)
		}
	}
	return share
}

// outcome is what the caller of a way saw.
type outcome struct {
	way                               way
	before                            int64 // the counter
	done                              chan struct{}
	err                               error
	took                              time.Duration
	calls, afterCommit, afterRollback int
}

func (o *outcome) called(tx *uow.Tx, err error) error {
	o.calls++
	if tx != nil {
		tx.AfterCommit(func(context.Context) error { o.afterCommit++; return nil })
		tx.AfterRollback(func(context.Context, error) error { o.afterRollback++; return nil })
	}
	if o.way.during != nil {
		o.way.during()
	}
	return err
}

func (r *rig) write(ctx context.Context, w way) *outcome {
	r.Helper()
	_, finish := r.start(ctx, w)
	return finish()
}

// start writes on another goroutine.
func (r *rig) start(ctx context.Context, w way) (_ *outcome, finish func() *outcome) {
	r.Helper()
	o := r.expect(w)
	return o, r.launch(ctx, o)
}

// expect notes the counter, which a test must do while the server is up.
func (r *rig) expect(w way) *outcome {
	r.Helper()
	return &outcome{way: w, before: ask[int64](r, `SELECT n FROM counters WHERE id = 1`), done: make(chan struct{})}
}

func (r *rig) launch(ctx context.Context, o *outcome) (finish func() *outcome) {
	go func() {
		defer close(o.done)
		started := time.Now()
		o.err = o.way.write(ctx, r.db, o)
		o.took = time.Since(started)
	}()
	return func() *outcome {
		r.Helper()
		select {
		case <-o.done:
		case <-time.After(2 * patience):
			r.Fatalf("%s has not returned", o.way.name)
		}
		return o
	}
}
