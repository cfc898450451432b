// Package trace walks through each transaction of a program, into every call,
// and finds where the pool is used or slow work is done.
//
// It rests on one observation: whatever existed before a transaction began
// cannot be that transaction. So a function is traced with its parameters and
// the globals as "outside" objects, and a statement that runs on one of them
// runs on a pool, even where the pool and the transaction have one type.
// Where a value may be the transaction, it is taken to be.
package trace

import (
	"slices"

	"github.com/pguow/pguow/uowvet/internal/ir"
	"github.com/pguow/pguow/uowvet/internal/wiring"
)

// Kind is a sort of finding.
type Kind uint8

// The kinds of finding.
const (
	PoolUse Kind = iota
	SecondTx
	ForeignContext // a handle that follows the context is used in a unit, with another
	SlowWork
)

// Finding is one line of a transaction that leads to something that it should not do.
type Finding struct {
	Kind Kind
	Work string // for SlowWork
	// Chain has the calls from that line down to Last.
	Chain []Step
	Last  string
}

// Step is an instruction of a function.
type Step struct {
	Func *ir.Func
	At   *ir.Instr
}

type tracer struct {
	program *wiring.Program
	own     map[string]bool // the packages in which a finding may stand
	roots   map[*ir.Func]*run
	entered map[*ir.Func]bool
	inside  map[*ir.Func]bool // entered with a transaction open
}

// Find traces the functions of own, which are among program's packages.
func Find(program *wiring.Program, own []*ir.Package) []Finding {
	t := &tracer{
		program: program,
		own:     map[string]bool{},
		roots:   map[*ir.Func]*run{},
		entered: map[*ir.Func]bool{},
		inside:  map[*ir.Func]bool{},
	}
	var funcs []*ir.Func
	for _, pkg := range own {
		t.own[pkg.Path] = true
		funcs = append(funcs, pkg.Funcs...)
	}
	var findings []Finding
	for _, fn := range funcs {
		// A literal follows the function that holds it, which knows more about what it captures.
		if program.Begins[fn] && (!fn.Literal || !t.entered[fn]) {
			findings = append(findings, t.root(fn).findings...)
		}
	}
	return distinct(append(findings, t.handedTransactions(funcs)...))
}

// root traces fn, once, from outside any transaction.
func (t *tracer) root(fn *ir.Func) *run {
	if t.roots[fn] == nil {
		t.roots[fn] = newRun(t, false)
		t.roots[fn].start(fn)
	}
	return t.roots[fn]
}

// handedTransactions traces the functions that take a transaction from a caller that was not seen.
func (t *tracer) handedTransactions(funcs []*ir.Func) []Finding {
	found := map[*ir.Func][]Finding{}
	for _, fn := range funcs {
		// If all its callers pass nil, it has none.
		takesTx := slices.ContainsFunc(fn.Params, func(p ir.Param) bool {
			return p.Class == ir.Tx && (!t.program.Called[fn] || t.program.Reg(fn, p.Reg).HasTx())
		})
		if takesTx && !t.inside[fn] && !fn.Synthetic {
			r := newRun(t, true)
			r.start(fn)
			found[fn] = r.findings
		}
	}
	var findings []Finding
	for _, fn := range funcs {
		if !t.inside[fn] {
			findings = append(findings, found[fn]...)
		}
	}
	return findings
}

// distinct keeps the shortest chain for each call and check.
func distinct(findings []Finding) []Finding {
	type key struct {
		at   *ir.Instr
		slow bool
	}
	slices.SortStableFunc(findings, func(a, b Finding) int { return len(a.Chain) - len(b.Chain) })
	seen := map[key]bool{}
	return slices.DeleteFunc(findings, func(f Finding) bool {
		k := key{f.Chain[0].At, f.Kind == SlowWork}
		repeated := seen[k]
		seen[k] = true
		return repeated
	})
}
