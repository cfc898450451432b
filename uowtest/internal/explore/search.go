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

// search tries each schedule once, those with the fewest preemptions first. A
// preemption is a switch away from an actor that could have gone on.
type search struct {
	scenario Scenario
	names    []string // sorted; an actor is known by its index here
	db       database
	stage    *stage // nil when the next run needs new pools

	queues   [][]plan // plans not yet tried, by their number of preemptions
	findings findings
	result   Result
	spoke    actorSet // those that sent a statement in some schedule
	failures []error  // for each actor, its first error, as long as it has returned one in every schedule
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
	x.queues = [][]plan{{first}}
	deadline := time.Now().Add(x.scenario.Timeout)

	for preemptions, started := 0, 0; preemptions < len(x.queues); {
		if len(x.queues[preemptions]) == 0 {
			preemptions++
			continue
		}
		if started++; started > x.scenario.MaxSchedules {
			x.result.CutShort = fmt.Sprintf("it reached MaxSchedules (%d)%s", x.scenario.MaxSchedules, covered(preemptions))
			break
		}
		p := x.queues[preemptions][0]
		x.queues[preemptions] = x.queues[preemptions][1:]

		r, err := x.try(ctx, p, deadline)
		if errors.Is(err, errOutOfTime) {
			x.result.CutShort = fmt.Sprintf("it reached Timeout (%s)%s", x.scenario.Timeout, covered(preemptions))
			break
		}
		if errors.Is(err, errUnrepeatable) {
			x.result.CutShort = err.Error()
			continue
		}
		if err != nil {
			return err
		}
		x.record(r)
		if x.scenario.Replay != "" {
			x.result.CutShort = "Replay runs one schedule; remove it to try them all"
			break
		}
		x.branch(r.steps, len(p.repeat)+len(p.then), preemptions)
	}
	return x.reviewActors()
}

func covered(preemptions int) string {
	switch preemptions {
	case 0:
		return ""
	case 1:
		return ", having tried every schedule in which no actor is interrupted"
	}
	return fmt.Sprintf(", having tried every schedule in which actors are interrupted fewer than %d times", preemptions)
}

var errUnrepeatable = errors.New("some schedules could not be repeated, since a timeout or a race between woken statements decided their course")

// try runs a plan until it has a run that the server's timing did not affect.
func (x *search) try(ctx context.Context, p plan, deadline time.Time) (*run, error) {
	timingSeen := false
	for _, s := range p.repeat {
		timingSeen = timingSeen || s.raced || s.upset
	}
	for tries := 1; ; tries++ {
		if err := x.prepare(ctx); err != nil {
			return nil, err
		}
		r := &run{stage: x.stage, monitor: x.db.admin, stepTimeout: x.scenario.StepTimeout}
		err := r.play(ctx, p, deadline)
		if x.stage.aborted {
			x.stage = nil
		}

		upset := false
		for i, s := range r.steps {
			timingSeen = timingSeen || s.raced || s.upset
			upset = upset || s.upset && i >= len(p.repeat)
		}
		_, diverged := errors.AsType[*divergence](err)
		switch {
		case tries < maxTries && (diverged && timingSeen || err == nil && upset):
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
	if !x.db.restore(ctx) {
		if err := x.close(); err != nil {
			return err
		}
		if err := x.db.build(ctx); err != nil {
			return err
		}
	}
	x.db.used = true
	if x.stage == nil {
		x.stage, err = newStage(x.db.dsn, x.names, x.scenario)
	}
	return err
}

func (x *search) close() error {
	if x.stage != nil {
		x.stage.close()
		x.stage = nil
	}
	return x.db.close()
}

// branch queues every other turn that a run could have taken after its plan ended.
func (x *search) branch(steps []step, from, preemptions int) {
	for i := from; i < len(steps); i++ {
		cost := preemptions
		if i > 0 && steps[i].ready.has(steps[i-1].actor) {
			cost++
		}
		for other := range x.names {
			if other == steps[i].actor || !steps[i].ready.has(other) {
				continue
			}
			if cost == len(x.queues) {
				x.queues = append(x.queues, nil)
			}
			x.queues[cost] = append(x.queues[cost], plan{repeat: steps[:i], rest: steps[i:], then: []int{other}})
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
	if r.problem != nil {
		x.findings.add(newFinding(*r.problem, x.names, r.steps))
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
