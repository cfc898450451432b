package explore

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5/pgconn"
)

// maxTries bounds the reruns of a schedule whose course the server's timing changed.
const maxTries = 25

// strategy says which schedules a search may skip. Only tests choose another than adaptive.
type strategy int

const (
	adaptive  strategy = iota
	skipNone           // the full search, which tests the model against every schedule
	skipEarly          // from the first schedule on, however small the search is
)

// search tries each schedule once, those with the fewest interruptions first. If there are
// many, it learns a model from the first ones, and goes on with that (reduce.go).
type search struct {
	scenario Scenario
	strategy strategy
	names    []string // sorted; an actor is known by its index here
	db       database
	stage    *stage // nil when the next run needs new pools
	model    *model // nil while the search looks small

	budget
	findings     findings
	result       Result
	unrepeatable error    // why some schedule was left out
	spoke        actorSet // those that sent a statement in some schedule
	failures     []error  // for each actor, its first error, as long as it has returned one in every schedule
}

// plan fixes the first turns of a schedule. After them each actor goes on for as long as it can.
type plan struct {
	repeat []step // steps of an earlier run, which must come out the same
	rest   []step // how that run went on
	then   []int  // the actors of the next turns
}

func (x *search) explore(ctx context.Context) error {
	var first plan
	if token := x.scenario.Replay; token != "" {
		var err error
		if first.then, err = parseToken(token, x.names); err != nil {
			return err
		}
	}
	if err := x.db.build(ctx); err != nil {
		return err
	}
	x.begun, x.lengths = time.Now(), make([]int, len(x.names))
	err := x.tryAll(ctx, first)
	if auditErr := x.db.audit(ctx); auditErr != nil {
		return auditErr
	}
	if x.unrepeatable != nil {
		x.result.CutShort = x.unrepeatable.Error()
	}
	if why, ok := errors.AsType[cutShort](err); ok {
		x.result.CutShort = string(why)
	} else if err != nil {
		return err
	}
	return x.reviewActors()
}

func (x *search) tryAll(ctx context.Context, first plan) error {
	plans := &frontier[plan]{limit: x.scenario.Interruptions, now: []plan{first}}
	for p, ok := plans.pop(); ok; p, ok = plans.pop() {
		x.covered = max(x.covered, plans.level)
		r, err := x.runPlan(ctx, p)
		if err != nil {
			return err
		}
		if r != nil && x.scenario.Replay != "" {
			return cutShort("Replay runs one schedule; remove it to try them all")
		}
		if r != nil {
			branch(plans, r.steps, len(p.repeat)+len(p.then))
		}
		if plans.empty() || !x.mayReduce(plans.nextLevel()) {
			continue
		}
		unrepeatable := x.unrepeatable
		if err := x.reduce(ctx); !errors.Is(err, errNoModel) {
			return err
		}
		x.covered, x.unrepeatable = plans.level, unrepeatable
	}
	return nil
}

func (x *search) needsModel() bool {
	return x.strategy != adaptive || x.size > smallSearch
}

func (x *search) mayReduce(interruptions int) bool {
	if x.model == nil || x.model.useless != "" || x.strategy == skipNone {
		return false
	}
	return x.strategy == skipEarly || x.started >= fullStart && interruptions > 1 || x.started >= min(smallSearch, x.scenario.MaxSchedules/10)
}

// runPlan runs and records one schedule. It returns no run if that could not be repeated.
func (x *search) runPlan(ctx context.Context, p plan) (*run, error) {
	if err := x.spend(ctx); err != nil {
		return nil, err
	}
	r, err := x.try(ctx, p)
	switch {
	case errors.Is(err, errOutOfTime):
		return nil, x.outOfTime()
	case errors.Is(err, errUnrepeatable):
		x.unrepeatable = err
		return nil, nil
	case err != nil:
		return nil, err
	}
	x.record(r)
	return r, nil
}

var errUnrepeatable = errors.New("some schedules could not be repeated, since a timeout or a race between woken statements decided their course")

// try runs a plan until it has a run that the server's timing did not affect.
func (x *search) try(ctx context.Context, p plan) (*run, error) {
	timingSeen := false
	for _, s := range p.repeat {
		timingSeen = timingSeen || s.raced || s.upset
	}
	for tries := 1; ; tries++ {
		if err := x.prepare(ctx); err != nil {
			return nil, err
		}
		r := &run{stage: x.stage, monitor: x.db.admin, stepTimeout: x.scenario.StepTimeout, lastTry: tries >= maxTries}
		if x.model != nil {
			r.learner = &learner{model: x.model, db: &x.db, now: x.model.start}
		}
		err := r.play(ctx, p, x.deadline())
		if x.stage.aborted {
			x.stage = nil
		}
		if !x.db.noteRun(r.statements()) {
			if err := x.rebuild(ctx); err != nil {
				return nil, err
			}
			continue
		}

		upset := false
		for i, s := range r.steps {
			timingSeen = timingSeen || s.raced || s.upset
			upset = upset || s.upset && i >= len(p.repeat)
		}
		_, diverged := errors.AsType[*divergence](err)
		switch {
		case !r.lastTry && (diverged && timingSeen || err == nil && upset):
		case diverged && timingSeen && x.scenario.Replay == "":
			return nil, fmt.Errorf("%w, or else %w", errUnrepeatable, err)
		case err != nil && !errors.Is(err, errOutOfTime):
			return nil, fmt.Errorf("%w\n\n%s", err, renderSchedule(x.names, r.steps))
		default:
			return r, err
		}
	}
}

// prepare gives the next run fresh data and sessions.
func (x *search) prepare(ctx context.Context) (err error) {
	if x.stage != nil {
		if err := x.stage.resetSessions(ctx); err != nil {
			return err
		}
	}
	restored, err := x.db.restore(ctx)
	if err == nil && !restored {
		err = x.rebuild(ctx)
	}
	if err != nil {
		return err
	}
	if x.model == nil && x.needsModel() {
		x.model = newModel(ctx, &x.db, len(x.names))
	}
	if x.model != nil && x.db.wary {
		x.model.useless = "the data changes in a way that no statement on the actors' pools explains"
	}
	x.db.used = true
	if x.stage == nil {
		x.stage, err = newStage(x.db.dsn, x.names, x.scenario)
	}
	return err
}

func (x *search) rebuild(ctx context.Context) error {
	if err := x.close(); err != nil {
		return err
	}
	return x.db.build(ctx)
}

func (x *search) close() error {
	if x.stage != nil {
		x.stage.close()
		x.stage = nil
	}
	return x.db.close()
}

// branch queues every other turn that a run could have taken after its plan ended.
func branch(plans *frontier[plan], steps []step, from int) {
	for i := from; i < len(steps); i++ {
		interrupts := i > 0 && steps[i].ready.has(steps[i-1].actor)
		for other := range maxActors {
			if other != steps[i].actor && steps[i].ready.has(other) {
				plans.push(plan{repeat: steps[:i], rest: steps[i:], then: []int{other}}, interrupts)
			}
		}
	}
}

func (x *search) record(r *run) {
	x.result.Schedules++
	for _, s := range r.steps {
		for _, e := range s.events {
			if e.kind == sent {
				x.spoke = x.spoke.with(e.actor)
			}
		}
	}
	x.measure(r.steps)
	if r.problem != nil && x.findings.add(newFinding(*r.problem, x.names, r.steps)) {
		x.foundAt, x.foundAfter = time.Now(), x.started
	}
	if r.results == nil {
		return
	}
	if x.failures == nil {
		x.failures = r.results
	}
	for i, err := range r.results {
		if err == nil {
			x.failures[i] = nil
		}
	}
}

// reviewActors keeps a scenario that does nothing from passing as one that is safe.
func (x *search) reviewActors() error {
	if x.result.Schedules == 0 {
		return nil
	}
	for i, err := range x.failures {
		if err == nil {
			continue
		}
		note := fmt.Sprintf("actor %q failed in every schedule: %s", x.names[i], printable(err.Error()))
		const malformedSQL = "42" // the class of syntax errors and unknown names
		if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok && strings.HasPrefix(pgErr.Code, malformedSQL) && x.result.CutShort == "" {
			return errors.New(note)
		}
		x.result.Notes = append(x.result.Notes, note)
	}
	if x.spoke == 0 {
		return errors.New(strings.Join(append(x.result.Notes, "no actor sent a statement: each must use the pool that it is given"), "\n"))
	}
	for i, name := range x.names {
		if !x.spoke.has(i) && x.result.CutShort == "" {
			x.result.Notes = append(x.result.Notes, fmt.Sprintf("actor %q sent no statement on the pool that it was given", name))
		}
	}
	return nil
}
