package explore

import (
	"context"
	"fmt"
	"slices"
	"time"
)

// maxWindDownSteps bounds an actor that retries whatever goes wrong.
const maxWindDownSteps = 200

// windDown lets the actors that have started run to their end, unrecorded, and
// reports whether they did. It breaks a deadlock by cancelling a statement.
// Cutting connections instead would send actors into their slow recovery paths.
func (r *run) windDown(ctx context.Context) bool {
	deadline := time.Now().Add(r.stepTimeout)
	defer func() { r.upset = false }()
	for _, a := range r.actors {
		a.ended = a.ended || !a.started
	}
	for i := 0; i < maxWindDownSteps && !passed(deadline) && r.failure == nil; i++ {
		var err error
		switch ready := r.ready(); {
		case r.cycle != nil:
			err = r.breakCycle(ctx, deadline)
		case ready == 0:
			return r.stuck() == nil
		default:
			_, err = r.turn(ctx, r.actors[ready.first()], i)
		}
		if err != nil {
			return false
		}
	}
	return false
}

func (r *run) breakCycle(ctx context.Context, deadline time.Time) error {
	victim := r.cycle[0].session
	if err := r.signal(ctx, "pg_cancel_backend", victim); err != nil {
		return err
	}
	for victim.blockers != nil && victim.readErr == nil && !passed(deadline) {
		r.waitUntil(deadline)
	}
	var s step
	victim.actor.blockers = 0
	if err := r.advance(ctx, victim.actor, &s); err != nil {
		return err
	}
	err := r.resumeWoken(ctx, &s)
	r.noteWaits(&s, 0)
	return err
}

// abort cancels the actors and cuts their connections. Its error names an actor
// that goes on all the same.
func (r *run) abort(ctx context.Context, cancelActors func()) error {
	sessions := slices.Clone(r.sessions)
	r.aborted = true
	cancelActors()
	// If this fails, the server ends them when it finds their sockets closed.
	_ = r.signal(ctx, "pg_terminate_backend", sessions...)
	for _, s := range sessions {
		_ = s.Conn.Close()
	}
	r.notify()
	go r.close() // a pool's Close waits for leaked connections

	deadline := time.Now().Add(r.stepTimeout)
	for _, a := range r.everyone() {
		for a.started && !a.returned && !a.hung {
			if passed(deadline) {
				return fmt.Errorf("%s did not return within %s after its context was cancelled and its connections were closed", a.title, r.stepTimeout)
			}
			r.waitUntil(deadline)
		}
	}
	return nil
}

func (r *run) signal(ctx context.Context, function string, sessions ...*session) error {
	pids := pidsOf(sessions)
	return r.ask(ctx, func(ctx context.Context) error {
		_, err := r.monitor.Exec(ctx, "SELECT "+function+"(pid) FROM unnest($1::int[]) pid", pids)
		return err
	})
}

// hang explains why an actor did not come to rest in time.
func (r *run) hang(a *actor) error {
	a.hung = true
	for _, s := range r.find((*session).busy) {
		if s.blockers == nil {
			return fmt.Errorf("a statement of %s is still running after StepTimeout (%s), and no actor blocks it: %s%s",
				s.actor.title, r.stepTimeout, printable(s.last.text), at(s.last.site))
		}
	}
	if s := a.session((*session).inUse); s != nil && a.returned {
		site := s.txSite
		if s.holder != nil {
			site = s.holder.site
		}
		return fmt.Errorf("%s returned, but still holds the connection that it took%s: end its transaction, close its rows and release it", a.title, at(site))
	}
	return fmt.Errorf("%s hangs%s: it neither sent a statement nor returned within StepTimeout (%s). Actors run one at a time, so none can wait for another on a mutex or a channel",
		a.title, at(goroutineSite(a.goroutine)), r.stepTimeout)
}
