package explore

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// learner follows one run through the model. It adds the steps that are new, and tests the model against the rest.
type learner struct {
	*model
	db     *database
	now    state
	lost   bool // the run has left the model
	unsure bool // a race has decided the data
}

// learn takes in the run's latest step. A run that is to be tried again teaches nothing more, since its findings are dropped.
func (l *learner) learn(ctx context.Context, r *run, dropped bool) {
	if l.lost || l.useless != "" {
		return
	}
	s := r.steps[len(r.steps)-1]
	seen := l.sight(r, s)
	if l.lost = l.db.lacksKeysFor(seen.footprint); l.lost || l.useless != "" {
		return
	}
	course := s.course()
	same := func(mv *move) bool { return mv.course == course && mv.fatal == (r.problem != nil) }
	mv := l.predict(l.now, s.actor)
	switch {
	case mv != nil && !same(mv):
		if l.lost = true; !s.upset && !s.raced && !mv.step.upset && !mv.step.raced && !l.unsure {
			l.useless = unexplained(r.names, s)
		}
		return
	case dropped:
		l.lost = true
		return
	case mv == nil:
		mv = l.find(l.now, s.actor, func(mv *move) bool { return same(mv) && mv.involved == seen.involved })
	}
	l.unsure = l.unsure || seen.raced
	if mv == nil {
		mv = l.newMove(ctx, r, seen)
		l.add(l.now, mv)
	}
	l.compareValues(mv, seen.values, r.steps)
	mv.passed(l.now)
	if l.lost = mv.fatal; !l.lost {
		l.now = mv.after(l.now)
	}
}

// finish notes that the run has come to its end and been checked.
func (l *learner) finish() {
	if !l.lost {
		l.checked[l.now.key()] = true
	}
}

// compareValues tells random values, which differ when the very same schedule is repeated, from
// those that may depend on something that the model lacks.
func (l *learner) compareValues(mv *move, values digest, schedule []step) {
	switch {
	case values == mv.values || l.unsure || l.noisy[mv.course]:
	case slices.EqualFunc(schedule, mv.witness, func(a, b step) bool { return a.actor == b.actor }):
		l.noisy[mv.course] = true
	default:
		l.doubts = append(l.doubts, mv)
	}
}

func unexplained(names []string, s step) string {
	return fmt.Sprintf("a step of actor %q depends on more than the data, such as a shared Go variable or the order of rows without ORDER BY: %s",
		names[s.actor], renderStep(names, s))
}

// sighting is what a run has shown of one step.
type sighting struct {
	needs
	parts   map[int]*part // for each actor that the step may have changed
	values  digest
	raced   bool // statements that woke together ran to their ends in the server's order
	tangles bool
	written nameSet // the tables to which it may have committed writes
}

// part is one actor's share in a step.
type part struct {
	hearing
	step, all *footprint // as in a hold
	level     isolation
	open      bool
	freed     bool // it may have let go of locks
}

func (l *learner) sight(r *run, s step) sighting {
	seen := sighting{needs: needs{footprint: newFootprint(), drawn: nameSet{}}, parts: map[int]*part{}, written: nameSet{}}
	own := l.partOf(r.actors[s.actor], s)
	seen.parts[s.actor] = own
	waited, resumed := false, 0
	for _, e := range s.events {
		seen.involved |= e.blockers
		waited = waited || e.kind == waits || e.kind == resumes
		switch {
		case e.kind == resumes:
			resumed++
		case e.kind == sent && !strings.Contains(e.text, unitSettings):
			seen.values = seen.values.andText(e.text).andText(e.args)
		case e.kind == returns:
			seen.values = seen.values.andText(e.text)
		case e.kind == rejected && blamesOthers(e.code):
			seen.footprint.peeks = true
		}
	}
	seen.raced = s.raced && resumed > 1
	seen.allTables = waited

	for i, before := range l.now.actors {
		// A statement that waits can move on to another lock of the same holder, with no event to show it.
		if i != s.actor && before.blockers != 0 && (waited || own.freed) {
			seen.parts[i] = l.partOf(r.actors[i], s)
		}
		p := seen.parts[i]
		if p == nil {
			continue
		}
		seen.involved = seen.involved.with(i)
		seen.values = seen.values.and(p.anyOrder) // an order that matters shows in later statements
		seen.footprint.add(p.step)
		if p.closed || p.step.catchesUp || before.blockers != 0 {
			seen.footprint.add(p.all)
		}
		if p.closed {
			maps.Copy(seen.written, p.all.writes)
		}
		seen.allTables = seen.allTables || p.level > readCommitted
		seen.isolated = seen.isolated || p.level == serializable
		seen.tangles = seen.tangles || p.level == serializable && p.freed
		seen.footprint.peeks = seen.footprint.peeks || p.closed && p.open && p.all.timed
	}
	if seen.footprint.peeks || seen.tangles || seen.isolated && waited {
		seen.involved = l.now.those(func(local) bool { return true })
	}
	if why := cmp.Or(seen.footprint.opaque, r.oddity); why != "" {
		l.useless = fmt.Sprintf("the effects of %s cannot be traced, in a step of actor %q: %s", printable(why), r.names[s.actor], renderStep(r.names, s))
	}
	return seen
}

// blamesOthers reports whether an error can come from another actor's locks: the classes of
// serialization failures, locks that are not available, and timeouts.
func blamesOthers(sqlstate string) bool {
	return strings.HasPrefix(sqlstate, "40") || strings.HasPrefix(sqlstate, "55") || strings.HasPrefix(sqlstate, "57")
}

// partOf takes what the actor has heard.
func (l *learner) partOf(a *actor, s step) *part {
	before := l.now.actors[a.index]
	p := &part{hearing: a.heard, step: newFootprint(), all: newFootprint(), level: l.catalog.level}
	a.heard = hearing{}
	failed := false
	for _, e := range s.events {
		failed = failed || e.actor == a.index && e.kind == rejected
		if e.actor != a.index || e.kind != sent {
			continue
		}
		p.step.add(l.catalog.footprint(e.text))
		if strings.Contains(e.text, "set_config") && strings.Contains(strings.ToLower(e.args), "transaction_isolation") {
			p.step.opaque = "a setting of the isolation level"
		}
	}
	p.all.add(p.step)
	if before.open {
		p.all.add(before.hold.all)
		p.level = before.level
	}
	p.level = max(p.level, p.step.level)
	p.open = a.blockers != 0 || a.session(func(s *session) bool { return s.inTx }) != nil
	p.closed = p.closed || before.open && !p.open
	// A statement that waits may have been sent behind one that commits, whose answer is yet to come.
	p.closed = p.closed || a.blockers != 0 && p.all.commits
	p.freed = p.closed || failed || p.step.rollsBack || p.step.lingers || before.lingers || before.blockers != 0
	return p
}

// newMove reads what the step has done to the data.
func (l *learner) newMove(ctx context.Context, r *run, seen sighting) *move {
	l.count++
	s := r.steps[len(r.steps)-1]
	mv := &move{
		id: digest(l.count).andText("move"), step: s, course: s.course(), values: seen.values, witness: slices.Clip(r.steps),
		needs: seen.needs, passes: map[*hold]bool{}, fatal: r.problem != nil, actors: map[int]local{},
		commits: len(seen.written) > 0, tangles: seen.tangles,
	}
	_ = r.unlocked(func() error {
		mv.tables = readContents(ctx, r.monitor, rowsSQL, pick(l.catalog.tables, seen.written), mv.id)
		mv.sequences = readContents(ctx, r.monitor, lastValueSQL, pick(l.catalog.sequences, seen.footprint.draws), mv.id)
		return nil
	})
	if seen.raced { // another run may get other data, so this state must equal no other
		for _, changes := range []map[string]digest{mv.tables, mv.sequences} {
			for name := range changes {
				changes[name] = mv.id
			}
		}
	}
	maps.DeleteFunc(mv.sequences, func(name string, d digest) bool { return d == l.now.sequences.of[name] })
	for name := range mv.sequences {
		mv.drawn[name] = true
	}
	mv.inputs = mv.in(l.now)
	for i, p := range seen.parts {
		mv.actors[i] = p.outcome(l.now.actors[i], r.actors[i], mv, seen.raced)
	}
	return mv
}

// outcome returns the actor's share of the state after the move.
func (p *part) outcome(before local, a *actor, mv *move, raced bool) local {
	l := local{blockers: a.blockers, ended: a.ended, open: p.open, ticks: before.ticks, lingers: before.lingers || p.all.lingers}
	l.past = before.past.and(p.answers).and(contents{}.with(mv.sequences).sum) // a session remembers what it drew
	if p.all.lingers || raced {
		l.past = l.past.and(mv.id)
	}
	if !before.open && (p.open || p.step.timed) || p.closed && p.open {
		l.ticks++
	}
	l.id = l.past
	if p.open {
		l.id, l.level = mv.id, p.level
		l.tangled = p.level == serializable && (before.tangled || mv.tangles)
	}
	if p.open || l.lingers {
		l.hold = &hold{id: mv.id, freed: p.freed, step: p.step, all: p.all}
		if before.open && p.open {
			l.hold.earlier = before.hold
		}
	}
	return l
}
