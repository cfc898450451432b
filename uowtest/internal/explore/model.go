package explore

import (
	"context"
	"slices"
)

// model remembers what each step did and what it depended on, and so tells what
// the step would do in a state where it has never run.
//
// It never guesses at locks. A step is taken to get past another actor's locks
// only if it was seen to get past those, or more of the same transaction's.
type model struct {
	catalog *catalog
	start   state
	moves   map[origin][]*move
	count   int             // of moves
	checked map[digest]bool // the final states that a run has reached
	noisy   map[string]bool // the courses of steps whose values differ from run to run
	doubts  []*move         // those whose values differed in a run that should not have mattered
	useless string          // if set, why it cannot be trusted
}

// origin is an actor that is about to take a step, and its local id.
type origin struct {
	actor int
	id    digest
}

// move is a step that has been seen.
type move struct {
	id      digest
	step    step
	course  string
	values  digest // its arguments and answers
	witness []step // the schedule in which it was first seen, up to it

	needs
	inputs digest         // what it needs, as that was
	passes map[*hold]bool // the locks of uninvolved actors that make no difference to it

	fatal     bool          // it ends the schedule with a finding
	actors    map[int]local // those that it changes
	tables    map[string]digest
	sequences map[string]digest
	commits   bool // it may have made writes visible
	tangles   bool // it ends a serializable transaction
}

// needs are the parts of a state that a step depends on.
type needs struct {
	involved  actorSet
	footprint *footprint
	drawn     nameSet // the sequences that it advanced
	allTables bool    // it takes a snapshot that later statements may use
	isolated  bool    // it is serializable
}

func newModel(ctx context.Context, db *database, actors int) *model {
	m := &model{catalog: db.catalog, moves: map[origin][]*move{}, checked: map[digest]bool{}, noisy: map[string]bool{}}
	m.start = state{
		actors:    make([]local, actors),
		tables:    contents{}.with(readContents(ctx, db.admin, rowsSQL, db.catalog.tables, 0)),
		sequences: contents{}.with(readContents(ctx, db.admin, lastValueSQL, db.catalog.sequences, 0)),
	}
	return m
}

// in sums up what the step needs, as it is in s.
func (n needs) in(s state) digest {
	d := s.tables.among(n.footprint.reads)
	if n.allTables {
		d = s.tables.sum
	}
	d = d.and(s.sequences.among(n.footprint.reads)).and(s.sequences.among(n.drawn))
	tangled := n.isolated && s.those(func(l local) bool { return l.tangled }) != 0
	for i, l := range s.actors {
		switch {
		case n.involved.has(i) && n.footprint.timed && l.open:
			d = d.and(l.id).and(l.began)
		case n.involved.has(i) && n.footprint.timed:
			d = d.and(l.id).and(s.clock())
		case n.involved.has(i), tangled && l.serializable():
			d = d.and(l.id)
		case n.isolated && l.serializable():
			d = d.and(l.hold.lastConflict(n.footprint))
		default:
			d = d.and(0)
		}
	}
	return d
}

// lastConflict finds the latest step whose order with f decides which predicate locks the server finds in conflict.
func (h *hold) lastConflict(f *footprint) digest {
	for ; h != nil; h = h.earlier {
		if h.step.conflicts(f) {
			return h.id
		}
	}
	return 0
}

// predict returns the actor's next move in s, or nil if only a run can tell.
func (m *model) predict(s state, actor int) *move {
	return m.find(s, actor, func(mv *move) bool {
		for i, l := range s.actors {
			if !mv.involved.has(i) && l.hold != nil && !mv.passes[l.hold] {
				return false
			}
		}
		return true
	})
}

// find looks among the actor's moves whose needs s meets.
func (m *model) find(s state, actor int, match func(*move) bool) *move {
	for _, mv := range m.moves[origin{actor, s.actors[actor].id}] {
		if match(mv) && mv.in(s) == mv.inputs {
			return mv
		}
	}
	return nil
}

func (m *model) add(s state, mv *move) {
	from := origin{mv.step.actor, s.actors[mv.step.actor].id}
	m.moves[from] = append(m.moves[from], mv)
}

// passed records that the move was seen in s.
func (mv *move) passed(s state) {
	for i, l := range s.actors {
		for h := l.hold; h != nil && !mv.involved.has(i); h = h.earlier {
			if mv.passes[h] = true; h.freed {
				break
			}
		}
	}
}

// after returns the state that the move leads to from s.
func (mv *move) after(s state) state {
	next := state{actors: slices.Clone(s.actors), tables: s.tables.with(mv.tables), sequences: s.sequences.with(mv.sequences)}
	for i, before := range s.actors {
		l, changed := mv.actors[i]
		tangles := mv.tangles && before.serializable()
		switch {
		case changed && l.open && l.ticks > before.ticks:
			l.began = before.began.and(s.clock())
		case changed && l.open:
			l.began = before.began
		case changed:
		case tangles || mv.commits && before.watches():
			l = before
			l.id, l.tangled = l.id.and(mv.id), l.tangled || tangles
		default:
			continue
		}
		next.actors[i] = l
	}
	return next
}
