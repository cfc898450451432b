package trace

import (
	"hash/maphash"
	"slices"

	"github.com/pguow/pguow/uowvet/internal/ir"
)

const (
	// maxIdle is how deep calls are followed outside a transaction, to learn what they return.
	maxIdle = 4
	// costlySteps is the size of a call that is not traced twice for one line of a transaction.
	costlySteps = 400
)

func (r *run) call(callee *ir.Callee, args []value) []value {
	switch fn := r.program.Funcs[callee.Func]; {
	case callee.Role == ir.Slow, callee.Role == ir.ContextValue:
		return r.library(callee, args)
	case callee.Method != "":
		return r.invoke(callee, args)
	case callee.Func == "":
		return r.apply(args[0], args[1:], callee)
	case fn != nil:
		return r.follow(fn, nil, args, callee)
	}
	return r.library(callee, args)
}

// apply calls a function value.
func (r *run) apply(function value, args []value, callee *ir.Callee) []value {
	var alternatives []func() []value
	for _, closure := range r.functions(function) {
		alternatives = append(alternatives, func() []value { return r.follow(closure.fn, closure, args, callee) })
	}
	if alternatives == nil {
		return r.library(callee, append([]value{function}, args...))
	}
	return r.fork(alternatives)
}

// functions gives the closures that v may be.
func (r *run) functions(v value) value {
	var closures value
	for _, o := range v {
		switch {
		case o.kind == kindClosure && o.fn != nil:
			closures = append(closures, o)
		case o.kind == kindOutside && !o.isParameter():
			// A function that is a parameter is traced from the callers, who know which it is.
			for _, fn := range o.node.Funcs() {
				closures = append(closures, &object{kind: kindClosure, fn: fn, captured: r.outsideCaptures(fn)})
			}
		}
	}
	return closures
}

// invoke calls an interface's method.
func (r *run) invoke(callee *ir.Callee, args []value) []value {
	var alternatives []func() []value
	var handles value // what may be a library's handle
	dispatch := func(typ string, recv value) bool {
		method, ok := r.program.Method(typ, callee.Method)
		if ok {
			alternatives = append(alternatives, func() []value { return r.method(method, recv, args[1:]) })
		}
		return ok
	}
	for _, o := range r.preferTx(args[0]) {
		own := false
		switch o.kind {
		case kindZero:
			continue
		case kindBox:
			own = dispatch(o.typ, o.inner)
		case kindLocal:
			own = dispatch(o.typ, value{o})
		case kindOutside:
			if r.program.Declares(callee.Interface) || callee.Role != ir.NoRole {
				for _, typ := range r.program.Receivers(o.node, callee) {
					own = dispatch(typ, value{o}) || own
				}
			}
			// The program's own wrapper may take the transaction from the context.
			if own && callee.Role != ir.NoRole && !r.carry(args[1:]...) {
				own = !o.node.Unseen() && !o.node.HasPool() && !o.node.HasEither()
			}
		}
		if !own {
			handles = append(handles, o)
		}
	}
	if handles != nil || alternatives == nil {
		alternatives = append(alternatives, func() []value { return r.library(callee, append([]value{handles}, args[1:]...)) })
	}
	return r.fork(alternatives)
}

func (r *run) method(method ir.Method, recv value, args []value) []value {
	// An embedded interface can lead back to the type that embeds it.
	if method.Callee.Method != "" {
		if r.promotions >= maxPromotions {
			return r.skip(&method.Callee, append([]value{recv}, args...))
		}
		r.promotions++
		defer func() { r.promotions-- }()
	}
	for _, field := range method.Embedded {
		if recv = r.field(recv, field.Name, field.Type); !field.Struct {
			recv = r.load(recv)
		}
	}
	return r.call(&method.Callee, append([]value{recv}, args...))
}

// follow traces a call of fn, if anything can be learned there.
func (r *run) follow(fn *ir.Func, via *object, args []value, callee *ir.Callee) []value {
	f := &frame{fn: fn, via: via, caller: r.top, depth: r.top.depth + 1, idle: r.top.idle}
	inputs := args
	var captured []value
	if via != nil {
		inputs, captured = append([]value{{via}}, args...), via.captured
	}
	if r.steps > maxSteps || f.depth > maxDepth || f.recursions() >= 2 || !r.worthFollowing(f, inputs) {
		return r.skip(callee, inputs)
	}
	key := r.repeatOf(fn, inputs)
	if r.costly[key] {
		return r.skip(callee, inputs)
	}
	steps, open := r.steps, r.state.open
	r.entered[fn] = true
	r.inside[fn] = r.inside[fn] || len(open) > 0
	f.regs = make([]value, fn.Regs)
	results := r.execute(f, args, captured)
	if r.steps-steps > costlySteps && slices.Equal(open, r.state.open) {
		r.costly[key] = true
	}
	return results
}

func (f *frame) recursions() int {
	count := 0
	for caller := f.caller; caller != nil; caller = caller.caller {
		if caller.fn == f.fn {
			count++
		}
	}
	return count
}

func (r *run) worthFollowing(f *frame, inputs []value) bool {
	if len(r.state.open) > 0 {
		return r.program.Acts[f.fn] || f.fn.Yields || r.carry(inputs...)
	}
	// A function that begins a transaction has a trace of its own. A caller adds only what it passes in.
	begins := r.program.Begins[f.fn]
	passesCode := r.reach(func(o *object) bool {
		return o.kind == kindClosure && o.fn != nil && (begins || r.program.Begins[o.fn])
	}, inputs...)
	switch {
	case passesCode, begins && r.root(f.fn).leavesOpen:
		return true
	case begins:
		return false
	}
	f.idle++
	return f.fn.Yields && f.idle <= maxIdle
}

// repeat identifies a call that would go as an earlier one did.
type repeat struct {
	fn     *ir.Func
	line   *ir.Instr
	open   int
	inputs uint64
}

var seed = maphash.MakeSeed()

func (r *run) repeatOf(fn *ir.Func, inputs []value) repeat {
	key := repeat{fn: fn, open: len(r.state.open)}
	if tx := r.state.innermost(); tx != nil {
		key.line = r.site(tx).at
	}
	for _, input := range inputs {
		key.inputs *= 31
		for _, o := range input {
			key.inputs += maphash.Comparable(seed, o.kind) ^ maphash.Comparable(seed, o.node)
		}
		r.reach(func(o *object) bool {
			switch o.kind {
			case kindClosure, kindTx:
				key.inputs += maphash.Comparable(seed, o.fn)
			case kindUnit:
				key.inputs++
			}
			return false
		}, input)
	}
	return key
}

// skip stands for a call that is not followed. What it returns is from outside, unless it was given the transaction.
func (r *run) skip(callee *ir.Callee, args []value) []value {
	carried := r.carry(args...)
	r.loosen(args, carried)
	results := make([]value, len(callee.Results))
	for i, sort := range callee.Results {
		switch at := r.top.at; {
		case sort == ir.ResultContext && carried:
			results[i] = contextAround(slices.Concat(args...))
		case carried, sort == ir.ResultAny, sort == ir.ResultError:
			results[i] = unknown
		case i < len(at.Out):
			results[i] = outside(r.program.Reg(r.top.fn, at.Out[i]))
		default:
			results[i] = outside(nil)
		}
	}
	r.passUnit(callee, args, results)
	return results
}

// loosen notes that unseen code may have changed the variables that args lead to.
func (r *run) loosen(args []value, carried bool) {
	var variables []*object
	r.reach(func(o *object) bool {
		if o.kind == kindLocal {
			variables = append(variables, o)
		}
		return false
	}, args...)
	for _, o := range variables {
		for o.parent != nil {
			o = o.parent
		}
		// A wrapper of a transaction keeps its flags: they say whether it is open.
		if r.reach(func(o *object) bool { return o.kind == kindTx }, value{o}) {
			continue
		}
		if carried {
			o.changed = unknown
		} else if o.changed == nil {
			o.changed = outside(nil)
		}
	}
}
