// Package stage runs concurrent callers in one chosen order, and sees who waits for what.
//
// One caller moves at a time. The next starts, or leaves its [Pause], only when all are at
// rest: finished, paused, waiting for a full pool or in one of its lines, or waiting for a lock by the server's word.
// If all are at rest and none is paused, nothing can move again: that is a freeze.
package stage

import (
	"context"
	"sync"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
)

// How long to wait between two looks: for a caller to move, and for the server's deadlock detector.
const shortPoll, longPoll = time.Millisecond, 20 * time.Millisecond

// Stage plays one [Script]. The pool that the callers use must have its [Stage.Tracer].
type Stage struct {
	mu         sync.Mutex // guards the rest, and each caller's fields
	callers    []*caller
	paused     []*caller          // longest paused first
	holders    map[uint32]*caller // by the backend pid of each lent connection
	changes    int                // rises with every event, to tell whether a look is still true
	deadlocked bool
}

type caller struct {
	stage                                       *Stage
	resume                                      chan struct{}
	finished, wantsConn, sawBlocked, sawStarved bool
}

type callerKey struct{}

// New returns an empty stage.
func New() *Stage { return &Stage{holders: map[uint32]*caller{}} }

// Script says who runs.
type Script struct {
	// Callers start in this order.
	Callers []func(context.Context)
	// Patient holds each Pause until the server has checked every waiting session for a
	// deadlock. It checks a wait once, so whoever then closes a circle is the victim.
	Patient bool
}

// Result is what a play showed.
type Result struct {
	Freeze     *Freeze // nil if every caller finished
	Deadlocked bool    // the server ended some statement with 40P01
	Blocked    []bool  // for each caller, whether it was seen to wait for another's lock
	Starved    []bool  // and for a connection
}

// Pause is a barrier: it returns when every other caller has gone as far as it can.
// Off stage it does nothing.
func Pause(ctx context.Context) {
	c, ok := ctx.Value(callerKey{}).(*caller)
	if !ok {
		return
	}
	c.stage.change(func() { c.stage.paused = append(c.stage.paused, c) })
	select {
	case <-c.resume:
	case <-ctx.Done():
	}
}

// Play runs the script to its end or to a freeze, which it ends by cancelling the callers.
// It asks the server through observer, a connection from outside the pool.
func (s *Stage) Play(ctx context.Context, observer *pgx.Conn, pool *pgxpool.Pool, script Script) (Result, error) {
	var running sync.WaitGroup
	defer running.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()

	for unstarted := script.Callers; ; time.Sleep(shortPoll) {
		v, err := s.look(ctx, observer, pool)
		switch {
		case err != nil:
			return Result{}, err
		case !v.atRest:
		case v.hasCycle(): // the server's to break
			time.Sleep(longPoll)
		case len(unstarted) > 0:
			s.start(ctx, &running, unstarted[0])
			unstarted = unstarted[1:]
		case v.unfinished == 0:
			return s.result(nil), nil
		case v.paused > 0 && (!script.Patient || v.checkedByServer()):
			s.resumeOne()
		case v.paused == 0 && v.inLine == 0 && v.checkedByServer():
			return s.result(v.freeze()), nil
		default:
			time.Sleep(longPoll)
		}
	}
}

func (s *Stage) start(ctx context.Context, running *sync.WaitGroup, run func(context.Context)) {
	c := &caller{stage: s, resume: make(chan struct{}, 1)}
	s.change(func() { s.callers = append(s.callers, c) })
	running.Go(func() {
		run(context.WithValue(ctx, callerKey{}, c))
		s.change(func() { c.finished = true })
	})
}

func (s *Stage) resumeOne() {
	s.change(func() {
		s.paused[0].resume <- struct{}{}
		s.paused = s.paused[1:]
	})
}

func (s *Stage) result(freeze *Freeze) Result {
	s.mu.Lock()
	defer s.mu.Unlock()
	r := Result{Freeze: freeze, Deadlocked: s.deadlocked}
	for _, c := range s.callers {
		r.Blocked, r.Starved = append(r.Blocked, c.sawBlocked), append(r.Starved, c.sawStarved)
	}
	return r
}

func (s *Stage) change(apply func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.changes++
	apply()
}
