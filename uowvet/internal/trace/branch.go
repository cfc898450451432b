package trace

import (
	"regexp"
	"slices"

	"github.com/pguow/pguow/uowvet/internal/ir"
	"github.com/pguow/pguow/uowvet/internal/wiring"
)

// fact is the newest of the assumptions that a path has made at its branches and calls,
// so that a second test of the same thing goes the same way.
type fact struct {
	subject *object
	guess   wiring.Guess
	before  *fact
	count   int
}

func (f *fact) length() int {
	if f == nil {
		return 0
	}
	return f.count
}

// contradicts reports whether facts rule out a guess: they say otherwise of subject, or of a field beside it.
func (r *run) contradicts(facts *fact, subject *object, guess wiring.Guess) bool {
	for f := facts; f != nil; f = f.before {
		switch vague := (wiring.Guess{NonZero: true}); {
		case f.subject == subject:
			if f.guess.NonZero != guess.NonZero || f.guess != guess && f.guess != vague && guess != vague {
				return true
			}
		case subject.parent != nil && f.subject.parent == subject.parent && !subject.isElement():
			if r.program.Exclude(subject.name, guess, f.subject.name, f.guess) {
				return true
			}
		}
	}
	return false
}

// guess returns s on the path where a guess about an outside object is right.
func (r *run) guess(s state, subject *object, guess wiring.Guess) state {
	if r.contradicts(s.facts, subject, guess) {
		return state{}
	}
	s.facts = &fact{subject: subject, guess: guess, before: s.facts, count: s.facts.length() + 1}
	// A transaction that was begun only if a flag is set, or only by one backend, is not open for the others.
	begunElsewhere := func(tx *transaction) bool { return r.contradicts(tx.facts, subject, guess) }
	if slices.ContainsFunc(s.open, begunElsewhere) {
		s.open = slices.DeleteFunc(slices.Clone(s.open), begunElsewhere)
	}
	return s
}

var txFlag = regexp.MustCompile(`(?i)\.(is|in|has)+_?(tx|txn|trx|transaction)$`)

// saysInTx reports whether the path has found that an outside handle, or a struct around it, is in a transaction.
func (s state) saysInTx(handle *object) bool {
	for f := s.facts; f != nil; f = f.before {
		if f.guess.NonZero && f.subject.parent != nil && f.subject.parent.parent != nil && handle.within(f.subject.parent) &&
			(f.subject.class == ir.Tx || f.subject.typ == "bool" && txFlag.MatchString(f.subject.name)) {
			return true
		}
	}
	return false
}

// common gives the assumptions that two paths made before they parted.
func common(a, b *fact) *fact {
	for a != b {
		if a.length() > b.length() {
			a = a.before
		} else {
			b = b.before
		}
	}
	return a
}

// not negates a condition.
func not(cond value) value {
	switch {
	case cond.only(kindZero):
		return nonZero
	case cond.only(kindNonZero):
		return zero
	case len(cond) == 1 && cond[0].kind == kindNot:
		return cond[0].inner
	case len(cond) == 1 && cond[0].kind == kindOutside:
		return value{{kind: kindNot, inner: cond}}
	}
	return unknown
}

// assume returns s on the path where cond is as given.
func (r *run) assume(s state, cond value, holds bool) state {
	switch {
	case !s.live(), holds && cond.only(kindZero), !holds && cond.only(kindNonZero):
		return state{}
	case len(cond) != 1:
	case cond[0].kind == kindNot:
		return r.assume(s, cond[0].inner, !holds)
	case cond[0].kind == kindOutside:
		return r.guess(s, cond[0], wiring.Guess{NonZero: holds})
	}
	return s
}

// paths records how each block of a function was left.
type paths struct {
	run    *run
	frame  *frame
	blocks []ir.Block
	done   []bool
	after  []state
	edges  [][2]state // by successor
}

func newPaths(r *run, f *frame) paths {
	count := len(f.fn.Blocks)
	return paths{r, f, f.fn.Blocks, make([]bool, count), make([]state, count), make([][2]state, count)}
}

func (p paths) edge(from, to int) state {
	if i := slices.Index(p.blocks[from].Succs, to); i >= 0 {
		return p.edges[from][i]
	}
	return state{}
}

func (p paths) phi(index int, in *ir.Instr) {
	var v value
	loops := false
	for i, pred := range p.blocks[index].Preds {
		loops = loops || !p.done[pred]
		if p.edge(pred, index).live() {
			v = v.join(p.frame.get(in.In[i]))
		}
	}
	// A loop's body is traced once, for all its rounds.
	if loops && (v.only(kindZero) || v.only(kindNonZero)) {
		v = zero.join(nonZero)
	}
	p.frame.regs[in.Out[0]] = v
}

// branch leaves a block in state s.
func (p paths) branch(index int, s state) {
	block, again := &p.blocks[index], p.done[index]
	p.done[index], p.after[index], p.edges[index] = true, s, [2]state{s, s}
	if len(block.Succs) < 2 || !s.live() {
		return
	}
	cond := p.frame.get(block.Cond)
	if len(cond) == 1 && cond.only(kindUnknown) && block.Cond >= ir.FirstReg {
		cond = outside(nil) // the same test may come again
		p.frame.regs[block.Cond] = cond
	}
	for i, holds := range []bool{true, false} {
		edge := p.run.assume(s, cond, holds)
		if len(cond) > 1 && len(block.Instrs) == 1 && block.Instrs[0].Op == ir.OpPhi && block.Instrs[0].Out[0] == block.Cond && !again {
			edge.facts = p.factsOfOperands(index, holds, edge.facts)
		}
		p.edges[index][i] = edge
	}
}

// factsOfOperands gives what is known when the value of a && b or a || b, which a block branches on, is as given.
func (p paths) factsOfOperands(index int, holds bool, facts *fact) *fact {
	first := true
	for i, pred := range p.blocks[index].Preds {
		s := p.run.assume(p.edge(pred, index), p.frame.get(p.blocks[index].Instrs[0].In[i]), holds)
		if s.live() && first {
			facts, first = s.facts, false
		} else if s.live() {
			facts = common(facts, s.facts)
		}
	}
	return facts
}
