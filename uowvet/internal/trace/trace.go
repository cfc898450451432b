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

// Result is what the traces found, and how much they saw.
type Result struct {
	Findings []Finding
	// Begun counts the lines that begin a transaction, and Assumed the functions that were taken to be given one.
	Begun, Assumed int
	// TooLong and TooDeep have the functions whose trace hit MaxSteps or MaxDepth.
	TooLong, TooDeep []*ir.Func
}

type tracer struct {
	program *wiring.Program
	own     map[string]bool // the packages in which a finding may stand
	roots   map[*ir.Func]*run
	entered map[*ir.Func]bool
	inside  map[*ir.Func]bool // entered with a transaction open
	calls   map[use]sighting
	txPaths map[string][]ir.Field
	begun   map[*ir.Instr]bool
	result  Result
}

// Find traces the functions of own, which are among program's packages.
func Find(program *wiring.Program, own []*ir.Package) Result {
	t := &tracer{
		program: program,
		own:     map[string]bool{},
		roots:   map[*ir.Func]*run{},
		entered: map[*ir.Func]bool{},
		inside:  map[*ir.Func]bool{},
		calls:   map[use]sighting{},
		txPaths: map[string][]ir.Field{},
		begun:   map[*ir.Instr]bool{},
	}
	var funcs []*ir.Func
	for _, pkg := range own {
		t.own[pkg.Path] = true
		funcs = append(funcs, pkg.Funcs...)
	}
	var runs []*run
	for _, fn := range funcs {
		// A literal follows the function that holds it, which knows more about what it captures.
		if program.Begins[fn] && (!fn.Literal || !t.entered[fn]) {
			runs = append(runs, t.root(fn))
		}
	}
	for _, fn := range funcs {
		if t.mayBeHandedTx(fn) {
			r := newRun(t, fn, true)
			r.start()
			runs = append(runs, r)
		}
	}
	// What a later trace saw of a function's callers can overrule that function's own.
	for _, r := range runs {
		switch {
		case r.handed && t.mayBeHandedTx(r.fn):
			t.result.Assumed++
		case r.handed:
			continue
		case len(r.findings) > 0 && t.alwaysInside(r.fn, map[*ir.Func]bool{}):
			// Its callers' traces know whether it begins a transaction or joins theirs.
			r.findings = slices.DeleteFunc(r.findings, func(f Finding) bool { return f.conditional })
		}
		t.collect(r)
	}
	t.result.Findings, t.result.Begun = distinct(t.result.Findings), len(t.begun)
	return t.result
}

// root traces fn, once, from outside any transaction.
func (t *tracer) root(fn *ir.Func) *run {
	if t.roots[fn] == nil {
		t.roots[fn] = newRun(t, fn, false)
		t.roots[fn].start()
	}
	return t.roots[fn]
}

func (t *tracer) collect(r *run) {
	t.result.Findings = append(t.result.Findings, r.findings...)
	if r.tooLong {
		t.result.TooLong = append(t.result.TooLong, r.fn)
	}
	if r.tooDeep {
		t.result.TooDeep = append(t.result.TooDeep, r.fn)
	}
}
