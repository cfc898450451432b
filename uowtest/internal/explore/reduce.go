package explore

import (
	"cmp"
	"context"
	"errors"
	"slices"
)

// maxLocals bounds the memory of a walk: its states times its actors.
const maxLocals = 3_000_000

// errNoModel says that the search must go on without skipping anything.
var errNoModel = errors.New("the model is of no use")

// place is a state, and a way to get there with the fewest interruptions.
type place struct {
	from *place
	by   *move // nil at the start
}

func (p *place) schedule() (steps []step) {
	for ; p.by != nil; p = p.from {
		steps = append(steps, p.by.step)
	}
	slices.Reverse(steps)
	return steps
}

// turn is a step that the walk has yet to take.
type turn struct {
	from  *place
	state state
	actor int
}

// walk takes every turn in every state, as the full search does, but in the model. It runs a
// schedule only for a step that the model cannot predict, and for a final state that is new.
type walk struct {
	*search
	turns   frontier[turn]
	visited map[digest]bool
}

func (x *search) reduce(ctx context.Context) error {
	w := &walk{search: x, visited: map[digest]bool{}}
	// A step that gets past the locks of a late interruption also gets past those of an earlier one.
	w.turns = frontier[turn]{limit: x.scenario.Interruptions, lateFirst: true}
	if err := w.settleDoubts(ctx); err != nil {
		return err
	}
	if err := w.arrive(ctx, &place{}, x.model.start); err != nil {
		return err
	}
	for t, ok := w.turns.pop(); ok; t, ok = w.turns.pop() {
		x.covered = max(x.covered, w.turns.level)
		if err := w.take(ctx, t); err != nil {
			return err
		}
	}
	return nil
}

func (w *walk) take(ctx context.Context, t turn) error {
	if err := w.checkTime(ctx); err != nil {
		return err
	}
	mv := w.model.predict(t.state, t.actor)
	if mv == nil {
		known := func() bool { mv = w.model.predict(t.state, t.actor); return mv != nil }
		if err := w.runUntil(ctx, plan{repeat: t.from.schedule(), then: []int{t.actor}}, known); err != nil {
			return err
		}
	}
	if mv == nil || mv.fatal {
		return nil
	}
	return w.arrive(ctx, &place{t.from, mv}, mv.after(t.state))
}

// arrive queues the turns that a state allows, unless an earlier visit has.
func (w *walk) arrive(ctx context.Context, p *place, s state) error {
	ready, key := s.ready(), s.key()
	if ready == 0 {
		return w.runUntil(ctx, plan{repeat: p.schedule()}, func() bool { return w.model.checked[key] })
	}
	going := -1 // the actor that a switch would interrupt
	if p.by != nil && ready.has(p.by.step.actor) {
		going = p.by.step.actor
	}
	key = key.and(digest(going + 1))
	if w.visited[key] {
		return nil
	}
	if w.visited[key] = true; len(w.visited)*len(w.names) > maxLocals {
		w.model.useless = "the actors have too many states to keep"
		return errNoModel
	}
	for actor := range w.names {
		if ready.has(actor) {
			w.turns.push(turn{p, s, actor}, going >= 0 && actor != going)
		}
	}
	return nil
}

// runUntil runs a plan, unless the model already has what that would teach it.
func (w *walk) runUntil(ctx context.Context, p plan, learned func() bool) error {
	if learned() {
		return nil
	}
	if err := w.teach(ctx, p); err != nil {
		return err
	}
	if !learned() {
		w.unrepeatable = cmp.Or(w.unrepeatable, errUnrepeatable)
	}
	return w.settleDoubts(ctx)
}

func (w *walk) teach(ctx context.Context, p plan) error {
	_, err := w.runPlan(ctx, p)
	if d, diverged := errors.AsType[*divergence](err); diverged {
		// If an actor is at fault and not the model, the full search will say so.
		w.model.useless = cmp.Or(w.model.useless, d.text)
		err = nil
	}
	if err == nil && w.model.useless != "" {
		return errNoModel
	}
	return err
}

// settleDoubts repeats the schedule in which a step had other values. If it has those again, they are not random.
func (w *walk) settleDoubts(ctx context.Context) error {
	for m := w.model; len(m.doubts) > 0; {
		mv := m.doubts[0]
		if m.doubts = m.doubts[1:]; m.noisy[mv.course] {
			continue
		}
		if err := w.teach(ctx, plan{repeat: mv.witness}); err != nil {
			return err
		}
		if !m.noisy[mv.course] {
			m.useless = unexplained(w.names, mv.step)
			return errNoModel
		}
	}
	return nil
}
