package trace

import (
	"slices"
	"strconv"

	"github.com/pguow/pguow/uowvet/internal/ir"
	"github.com/pguow/pguow/uowvet/internal/wiring"
)

// The limits of one trace.
const (
	MaxSteps = 5_000_000
	MaxDepth = 200
	// maxPromotions bounds the calls that pass through embedded interfaces at one time.
	maxPromotions = 4
)

// run is the trace of one function and all that it calls.
type run struct {
	*tracer
	fn *ir.Func
	// handed is set if the transaction came as a parameter, so that outside objects may hold it too.
	handed   bool
	state    state
	top      *frame
	scopes   map[string]*object
	costly   map[repeat]bool
	findings []Finding
	unitMark value // the one object of kindUnit
	// leavesOpen is set if the function returns with a transaction open.
	leavesOpen bool
	// tooLong and tooDeep are set if a call was passed over for a limit.
	tooLong, tooDeep bool

	time, visits, steps, promotions int
}

// frame is one call of a function.
type frame struct {
	fn     *ir.Func
	caller *frame
	depth  int
	// idle counts the calls that were followed only for their result.
	idle     int
	via      *object // the function value that was called
	regs     []value
	at       *ir.Instr
	deferred []pending
	spawned  []pending
	returned bool
	given    bool // the open transaction is among its arguments
	// onTx is set in another module's code that was asked to work on the open transaction.
	onTx bool
}

// pending is a call that was deferred, or started on another goroutine.
type pending struct {
	at      *ir.Instr
	call    func()
	reached value // a variable that is set on the paths that deferred it
}

type exit struct {
	state   state
	results []value
}

func newRun(t *tracer, fn *ir.Func, handed bool) *run {
	return &run{
		tracer: t, fn: fn, handed: handed, state: state{memory: &write{}},
		scopes: map[string]*object{}, costly: map[repeat]bool{}, unitMark: value{{kind: kindUnit}},
	}
}

func (r *run) start() {
	f := &frame{fn: r.fn, regs: make([]value, r.fn.Regs)}
	args := r.outsideArguments(r.fn)
	if r.handed {
		r.assumeHanded(f, args)
	}
	r.execute(f, args, r.outsideCaptures(r.fn))
	r.leavesOpen = len(r.state.open) > 0
	r.state, r.scopes, r.costly = state{}, nil, nil
}

// parameters names the scope of the traced function's own parameters.
const parameters = "parameters"

func (r *run) outsideArguments(fn *ir.Func) []value { return r.outsiders(fn, fn.Params, parameters) }

func (r *run) outsideCaptures(fn *ir.Func) []value { return r.outsiders(fn, fn.Free, "") }

func (r *run) outsiders(fn *ir.Func, params []ir.Param, scopeName string) []value {
	scope := &object{kind: kindOutside, name: scopeName}
	values := make([]value, len(params))
	for i, param := range params {
		values[i] = value{scope.child(strconv.Itoa(i)+param.Name, param.Type, r.program.Reg(fn, param.Reg))}
	}
	return values
}

func (f *frame) get(reg ir.Reg) value {
	switch {
	case reg == ir.Zero:
		return zero
	case reg == ir.NonZero:
		return nonZero
	case reg == ir.Untracked || len(f.regs[reg]) == 0:
		return unknown
	}
	return f.regs[reg]
}

func (f *frame) list(regs []ir.Reg) []value {
	values := make([]value, len(regs))
	for i, reg := range regs {
		values[i] = f.get(reg)
	}
	return values
}

// execute goes once through each block that can be reached, and returns the function's results.
func (r *run) execute(f *frame, args, captured []value) []value {
	for i, param := range f.fn.Params {
		if i < len(args) {
			f.regs[param.Reg] = args[i]
		}
	}
	for i, free := range f.fn.Free {
		f.regs[free.Reg] = captured[i]
	}
	r.top = f
	before := r.state
	var exits []exit
	p := newPaths(r, f)
	for _, index := range f.fn.Order {
		block, again := &f.fn.Blocks[index], p.after[index].live()
		if r.state = p.after[index]; index == 0 {
			r.state = before
		}
		for _, pred := range block.Preds {
			r.state = r.merge(r.state, p.edge(pred, index))
		}
		for i := 0; i < len(block.Instrs) && r.state.live(); i++ {
			switch in := &block.Instrs[i]; {
			case in.Op == ir.OpPhi:
				p.phi(index, in)
			case in.Op == ir.OpReturn:
				exits = append(exits, exit{r.state, f.list(in.In)})
			case !again || repeatable(in.Op):
				r.step(f, in)
			}
		}
		p.branch(index, r.state)
	}
	r.top, f.returned, f.regs = f.caller, true, nil
	return r.leave(f, before, slices.Concat(args, captured), exits)
}

// repeatable operations are done again when a loop comes back to its head.
func repeatable(op ir.Op) bool {
	return op == ir.OpCopy || op == ir.OpField || op == ir.OpLoad || op == ir.OpNot || op == ir.OpNonZero || op == ir.OpNonEmpty
}

// leave joins a function's exits.
func (r *run) leave(f *frame, before state, inputs []value, exits []exit) []value {
	disagree := false
	for i := range exits {
		e := &exits[i]
		// A transaction that the caller cannot reach is not the caller's, even if its end was not seen.
		for _, tx := range e.state.open {
			isTx := func(o *object) bool { return o.kind == kindTx && o.tx == tx }
			if !before.isOpen(tx) && !r.reach(isTx, slices.Concat(inputs, e.results)...) {
				e.state.end(tx)
			}
		}
		disagree = disagree || !slices.Equal(e.state.open, exits[0].state.open)
	}
	// A helper that begins or ends a transaction is taken to succeed.
	fails := func(e exit) bool { return !e.results[len(e.results)-1].only(kindZero) }
	if disagree && f.fn.Fails {
		if succeeding := slices.DeleteFunc(slices.Clone(exits), fails); len(succeeding) > 0 {
			exits = succeeding
		}
	}
	return r.joinExits(exits)
}

func (r *run) joinExits(exits []exit) []value {
	r.state = state{}
	var results []value
	for _, e := range exits {
		if !e.state.live() {
			continue
		}
		r.state = r.merge(r.state, e.state)
		for i, v := range e.results {
			if i == len(results) {
				results = append(results, nil)
			}
			results[i] = results[i].join(v)
		}
	}
	return results
}

// alternative is one of the functions that a call may reach.
type alternative struct {
	// subject is the outside object that must hold what guess says, if the choice depends on one.
	subject *object
	guess   wiring.Guess
	call    func() []value
}

// fork traces each alternative from the present state, and joins them.
func (r *run) fork(alternatives []alternative) []value {
	before := r.state
	states := make([]state, len(alternatives))
	for i, a := range alternatives {
		if states[i] = before; len(alternatives) > 1 && a.subject != nil && !a.subject.isElement() {
			states[i] = r.guess(before, a.subject, a.guess)
		}
	}
	possible := slices.ContainsFunc(states, state.live)
	var exits []exit
	for i, a := range alternatives {
		if r.state = states[i]; !possible {
			r.state = before // what the program puts there is not all in sight
		}
		if r.state.live() {
			results := a.call()
			exits = append(exits, exit{r.state, results})
		}
	}
	return r.joinExits(exits)
}
