package explore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
)

var errOutOfTime = errors.New("out of time")

// divergence says that a run did not go as its plan expected.
type divergence struct {
	text      string
	reordered bool // no cache explains it
}

func (d *divergence) Error() string { return d.text }

// run is one schedule. Its methods hold stage.mu, except while they wait.
type run struct {
	*stage
	monitor     *pgx.Conn
	stepTimeout time.Duration
	lastTry     bool     // a step that timing upsets will have to do
	learner     *learner // nil without a model

	steps     []step
	problem   *problem
	results   []error // what each actor returned, if all got that far
	cycle     []wait  // the deadlock that the server is in now, if any
	untangled bool    // the server had to reorder a lock's queue during this step
}

// play follows the plan and then runs the actors to their end, or to a problem.
// Afterwards no connection is in use, or else the stage is aborted.
func (r *run) play(ctx context.Context, p plan, deadline time.Time) (err error) {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, a := range r.everyone() {
		a.progress = progress{}
	}
	r.playing, r.sent = true, map[string]bool{}

	if err = r.follow(ctx, p, deadline); err == nil {
		err = r.compareOrder(p)
	}
	_, diverged := errors.AsType[*divergence](err)
	clean := false
	switch {
	case err == nil && r.problem == nil:
		err = r.check(ctx)
		if clean = err == nil; clean && r.learner != nil {
			r.learner.finish()
		}
	case err == nil, diverged, errors.Is(err, errOutOfTime):
		clean = r.windDown(ctx)
	}
	if !clean {
		err = cmp.Or(err, r.abort(ctx, cancel))
	}
	r.playing = r.aborted
	return err
}

func (r *run) follow(ctx context.Context, p plan, deadline time.Time) error {
	for i := 0; r.problem == nil; i++ {
		ready := r.ready()
		if ready == 0 && i >= len(p.repeat)+len(p.then) {
			return r.stuck()
		}
		next := ready.first()
		switch {
		case passed(deadline):
			return errOutOfTime
		case i == maxSteps:
			return fmt.Errorf("a schedule reached the limit of %d steps with %s still going: if it polls or retries until another actor is done, bound its attempts",
				maxSteps, r.actors[r.steps[i-1].actor].title)
		case i < len(p.repeat):
			next = p.repeat[i].actor
		case i < len(p.repeat)+len(p.then):
			next = p.then[i-len(p.repeat)]
		case i > 0 && ready.has(r.steps[i-1].actor):
			next = r.steps[i-1].actor
		}
		if !ready.has(next) {
			return &divergence{text: fmt.Sprintf("the schedule does not fit the scenario as it is now: step %d is for %s, which is blocked or has returned", i+1, r.actors[next].title)}
		}

		s, err := r.turn(ctx, r.actors[next], i)
		s.ready = ready
		r.steps = append(r.steps, s)
		r.problem = r.findProblem()
		if r.problem != nil && r.problem.kind == SecondConnection {
			err = nil // the refusal may have made the actor panic
		}
		if err != nil {
			return err
		}
		err = r.compare(p, i)
		if r.learner != nil {
			r.learner.learn(ctx, r, err != nil || s.upset && i >= len(p.repeat) && !r.lastTry)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// compare checks a step against the earlier run that the plan repeats.
func (r *run) compare(p plan, i int) error {
	if i >= len(p.repeat) || r.problem == nil && r.steps[i].course() == p.repeat[i].course() {
		return nil
	}
	return &divergence{text: fmt.Sprintf("%s behaved differently on replay, at step %d:\n  before: %s\n  now:    %s\n"+
		"An actor must do the same each time: look for map order, random choices, clocks, and Go state left by an earlier schedule",
		r.actors[r.steps[i].actor].title, i+1, renderStep(r.names, p.repeat[i]), renderStep(r.names, r.steps[i]))}
}

// compareOrder finds values that have changed places since the earlier run. Unlike
// fresh random ones, they are rows that are visited in no fixed order.
func (r *run) compareOrder(p plan) error {
	earlier := slices.Concat(p.repeat, p.rest)
	for i := range min(len(p.repeat), len(r.steps)) {
		if before, now := earlier[i], r.steps[i]; before.movedTo(r.steps[i+1:], now) && now.movedTo(earlier[i+1:], before) {
			return &divergence{reordered: true, text: fmt.Sprintf("%s behaved differently on replay, at step %d: it sent the same statements in another order, "+
				"so it may lock rows in any order. If it ranges over a map, sort the keys", r.actors[now.actor].title, i+1)}
		}
	}
	return nil
}

// statements returns all the SQL that was sent, and what it did that no footprint covers.
func (r *run) statements() (sql []string, oddity string) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Collect(maps.Keys(r.sent)), r.oddity
}

func (r *run) ready() (ready actorSet) {
	for _, a := range r.actors {
		if !a.ended && a.blockers == 0 {
			ready = ready.with(a.index)
		}
	}
	return ready
}

// stuck returns nil if no actor can move because all have ended.
func (r *run) stuck() error {
	for _, a := range r.actors {
		if a.blockers != 0 && r.actors[a.blockers.first()].ended {
			return fmt.Errorf("%s waits for ever: %s returned its connection to the pool with a session lock still held", a.title, r.actors[a.blockers.first()].title)
		}
	}
	for _, a := range r.actors {
		if !a.ended {
			return fmt.Errorf("%s waits for ever, for %s", a.title, strings.Join(a.blockers.names(r.names), " and "))
		}
	}
	return nil
}

// turn lets an actor send one statement, and follows what comes of it.
func (r *run) turn(ctx context.Context, a *actor, index int) (step, error) {
	s := step{actor: a.index}
	a.permitted, r.untangled = true, false
	if !a.started {
		a.start(ctx)
	}
	err := r.advance(ctx, a, &s)
	if err == nil {
		err = r.resumeWoken(ctx, &s)
	}
	if err == nil {
		r.noteWaits(&s, index)
	}
	s.upset, r.upset = s.upset || r.upset, false
	return s, err
}

// advance runs one actor's Go code until it rests, and moves what it did into the step.
func (r *run) advance(ctx context.Context, a *actor, s *step) error {
	r.current = a
	r.notify()
	err := r.settle(ctx, a)
	r.current, a.permitted = nil, false

	s.events = append(append(append(s.events, a.events...), a.preparing...), a.errors...)
	a.events, a.preparing, a.errors = nil, nil, nil
	switch {
	case a.problem != nil && a.problem.kind == SecondConnection:
		s.events = append(s.events, event{kind: acquires, actor: a.index, site: a.problem.site})
	case err == nil && a.finished() && !a.busy():
		e := event{kind: returns, actor: a.index}
		if a.err != nil {
			e.text = a.err.Error()
		}
		s.events = append(s.events, e)
	}
	a.ended = a.finished() && !a.busy()
	return err
}

// resumeWoken hands their answers, one at a time, to the actors whose wait has ended.
func (r *run) resumeWoken(ctx context.Context, s *step) error {
	var moved actorSet
	for _, a := range r.actors {
		if a.blockers != 0 && a.blockers != r.blockersOf(a) {
			moved = moved.with(a.index)
			s.upset = s.upset || r.overtaken(a) && !r.untangled
		}
	}
	s.raced = moved.count() > 1

	for i := 0; i < len(r.actors); i++ {
		if a := r.actors[i]; a.blockers != 0 && !a.busy() {
			a.blockers = 0
			s.events = append(s.events, event{kind: resumes, actor: a.index})
			if err := r.advance(ctx, a, s); err != nil {
				return err
			}
			i = -1 // by closing a connection, it may have woken an earlier one
		}
	}
	return nil
}

// overtaken reports whether an actor now waits for one that began to wait after
// it. Waiters that wake together race; the search keeps to the outcome in which
// the first wins, since another schedule has them queue the other way round.
func (r *run) overtaken(a *actor) bool {
	newBlockers := r.blockersOf(a) &^ a.blockers
	for _, other := range r.actors {
		if newBlockers.has(other.index) && other.blockers != 0 && other.blockedSince > a.blockedSince {
			return true
		}
	}
	return false
}

func (r *run) noteWaits(s *step, index int) {
	for i := range r.actors {
		a := r.actors[(s.actor+i)%len(r.actors)]
		now := r.blockersOf(a)
		if now == a.blockers {
			continue
		}
		if a.blockers == 0 {
			a.blockedSince = index
		}
		a.blockers = now
		s.events = append(s.events, event{kind: waits, actor: a.index, blockers: now})
	}
}

func (r *run) findProblem() *problem {
	if r.cycle != nil {
		return deadlock(r.cycle)
	}
	for _, a := range r.actors {
		if a.problem != nil {
			return a.problem
		}
	}
	return nil
}

// check runs the scenario's Check, once all actors have returned.
func (r *run) check(ctx context.Context) error {
	for _, a := range r.actors {
		r.results = append(r.results, a.err)
	}
	if r.checker == nil {
		return nil
	}
	r.checker.start(ctx)
	for deadline := time.Now().Add(r.stepTimeout); !r.checker.finished() && r.failure == nil; r.waitUntil(deadline) {
		if passed(deadline) {
			return r.hang(r.checker)
		}
	}
	if r.failure == nil && r.checker.err != nil {
		r.problem = brokenInvariant(r.checker.err, r.names)
	}
	return r.failure
}
