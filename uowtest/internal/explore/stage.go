package explore

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"
)

// stage holds the actors and their connections, which last from run to run.
type stage struct {
	dsn     string
	names   []string
	actors  []*actor
	checker *actor // runs Check, and never waits for a turn; nil without one

	// mu guards the fields below, and those of every actor and session. A run
	// holds it except while it waits.
	mu       sync.Mutex
	changed  sync.Cond
	version  int // counts changes
	sessions []*session
	playing  bool   // statements wait for their turn
	current  *actor // the one whose Go code may run
	failure  error  // what an actor did that ends the search
	upset    bool   // a timeout fired during this step
	aborted  bool   // all connections are cut, for good

	sent   map[string]bool // the SQL of this run
	oddity string          // something that an actor did and that no footprint covers
}

func newStage(dsn string, names []string, s Scenario) (*stage, error) {
	st := &stage{dsn: dsn, names: names}
	st.changed.L = &st.mu
	for i, name := range names {
		st.actors = append(st.actors, &actor{stage: st, index: i, title: fmt.Sprintf("actor %q", name), fn: s.Actors[name]})
	}
	if s.Check != nil {
		st.checker = &actor{stage: st, index: len(names), title: "Check", fn: s.Check}
	}
	var err error
	for _, a := range st.everyone() {
		err = errors.Join(err, a.openPool())
	}
	return st, err
}

func (st *stage) everyone() []*actor {
	if st.checker == nil {
		return st.actors
	}
	return append(slices.Clip(st.actors), st.checker)
}

func (st *stage) notify() {
	st.version++
	st.changed.Broadcast()
}

// waitUntil waits for a change, or until the deadline if that is not zero.
func (st *stage) waitUntil(deadline time.Time) {
	if !deadline.IsZero() {
		timer := time.AfterFunc(time.Until(deadline), func() {
			st.mu.Lock()
			defer st.mu.Unlock()
			st.changed.Broadcast()
		})
		defer timer.Stop()
	}
	st.changed.Wait()
}

func (st *stage) unlocked(fn func() error) error {
	st.mu.Unlock()
	defer st.mu.Lock()
	return fn()
}

func (st *stage) fail(err error) {
	if st.failure == nil {
		st.failure = err
	}
	st.notify()
}

func (st *stage) find(match func(*session) bool) (found []*session) {
	for _, s := range st.sessions {
		if match(s) {
			found = append(found, s)
		}
	}
	return found
}

// resetSessions makes each connection as good as new: no settings, locks,
// temporary tables or prepared statements.
func (st *stage) resetSessions(ctx context.Context) error {
	for _, a := range st.everyone() {
		idle := a.pool.AcquireAllIdle(ctx)
		var err error
		for _, c := range idle {
			_, discardErr := c.Exec(ctx, "DISCARD ALL")
			err = errors.Join(err, discardErr, c.Conn().DeallocateAll(ctx))
			c.Release()
		}
		if len(idle) == 0 || err != nil { // the actor may have closed its pool, or had a connection ended
			a.pool.Close()
			if err := a.openPool(); err != nil {
				return err
			}
		}
	}
	return nil
}

func (st *stage) close() {
	for _, a := range st.everyone() {
		if a.pool != nil {
			a.pool.Close()
		}
	}
}
