package trace

import (
	"slices"

	"github.com/pguow/pguow/uowvet/internal/ir"
	"github.com/pguow/pguow/uowvet/internal/wiring"
)

// maxIdle is how deep calls are followed outside a transaction, to learn what they return.
const maxIdle = 4

func (r *run) call(callee *ir.Callee, args []value) []value {
	switch fn := r.program.Funcs[callee.Func]; {
	case callee.Role == ir.Slow, callee.Role == ir.ContextValue:
		return r.library(callee, args)
	case callee.Method != "":
		return r.invoke(callee, args)
	case callee.Func == "":
		return r.apply(args[0], args[1:], callee)
	case fn != nil:
		return r.followEach(fn, args, callee)
	}
	return r.library(callee, args)
}

// maxVariants bounds the structs for which one call is traced apart.
const maxVariants = 4

// followEach traces a call that begins a transaction once for each struct that its first
// argument may be, such as one for each backend, so that their fields are not mixed.
func (r *run) followEach(fn *ir.Func, args []value, callee *ir.Callee) []value {
	if !r.program.Begins[fn] || len(args) == 0 || !args[0].only(kindLocal) || len(args[0]) < 2 || len(args[0]) > maxVariants {
		return r.follow(fn, nil, args, callee)
	}
	var alternatives []alternative
	for _, o := range r.preferTx(args[0]) {
		alternatives = append(alternatives, alternative{call: func() []value {
			return r.follow(fn, nil, append([]value{{o}}, args[1:]...), callee)
		}})
	}
	return r.fork(alternatives)
}

// apply calls a function value.
func (r *run) apply(function value, args []value, callee *ir.Callee) []value {
	var alternatives []alternative
	for _, o := range function {
		for _, closure := range r.functions(value{o}) {
			a := alternative{call: func() []value { return r.follow(closure.fn, closure, args, callee) }}
			if o.kind == kindOutside {
				a.subject, a.guess = o, wiring.Guess{NonZero: true, Func: closure.fn}
			}
			alternatives = append(alternatives, a)
		}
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
	var alternatives []alternative
	var handles value // what may be a library's handle
	begins := false
	dispatch := func(typ string, recv value, subject *object) bool {
		method, ok := r.program.Method(typ, callee.Method)
		if ok = ok && (subject == nil || r.fits(method, callee)); ok {
			begins = begins || r.program.Begins[r.program.Funcs[method.Callee.Func]]
			alternatives = append(alternatives, alternative{
				subject: subject,
				guess:   wiring.Guess{NonZero: true, Type: typ},
				call:    func() []value { return r.method(method, recv, args[1:]) },
			})
		}
		return ok
	}
	receivers := args[0]
	if callee.Role != ir.NoRole || callee.Runs {
		receivers = reveal(receivers)
	}
	for _, o := range r.preferTx(receivers) {
		own := false
		switch o.kind {
		case kindZero:
			continue
		case kindBox:
			own = dispatch(o.typ, o.inner, nil)
		case kindLocal:
			own = dispatch(o.typ, value{o}, nil)
		case kindOutside:
			if r.program.Declares(callee.Interface) || callee.Role != ir.NoRole {
				for _, typ := range r.program.Receivers(o.node, callee) {
					own = dispatch(typ, value{o}, o) || own
				}
			}
			// The program's own wrapper may take the transaction from the context, and its own manager decides when to begin.
			if own && callee.Role != ir.NoRole && !r.carry(args[1:]...) && (callee.Role != ir.BeginFunc || !begins) {
				own = !o.node.Unseen() && !o.node.HasPool() && !o.node.HasEither()
			}
		}
		if !own {
			handles = append(handles, o)
		}
	}
	if handles != nil || alternatives == nil {
		alternatives = append(alternatives, alternative{call: func() []value { return r.library(callee, append([]value{handles}, args[1:]...)) }})
	}
	if len(alternatives) >= minRegistry && len(r.state.open) > 0 && slices.ContainsFunc(receivers, (*object).isMapEntry) {
		return r.pick(alternatives)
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
	r.sight(f, args)
	f.given = len(r.state.open) > 0 &&
		r.reach(func(o *object) bool { return o.kind == kindUnit || o.kind == kindTx && r.state.isOpen(o.tx) }, inputs...)
	f.onTx = fn.Foreign && len(r.state.open) > 0 && (r.top.onTx || r.mayBeGivenTx(fn, args))
	if f.recursions() >= 2 || !r.worthFollowing(f, inputs) {
		return r.skip(callee, inputs)
	}
	if long, deep := r.steps > MaxSteps, f.depth > MaxDepth; long || deep {
		r.tooLong, r.tooDeep = r.tooLong || long, r.tooDeep || deep
		return r.skip(callee, inputs)
	}
	key := r.repeatOf(f, inputs)
	if r.costly[key] {
		return r.passHidden(callee, args, r.skip(callee, inputs))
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

// mayBeGivenTx reports whether the transaction is in an argument other than a context, or may be
// in the first: that is unknown if it came from a call that had the transaction and was passed over.
func (r *run) mayBeGivenTx(fn *ir.Func, args []value) bool {
	for i, param := range fn.Params[:min(len(args), len(fn.Params))] {
		if param.Type != "context.Context" && (r.carry(args[i]) || i == 0 && param.Struct != "" && slices.Contains(args[i], unknown[0])) {
			return true
		}
	}
	return false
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
		return r.program.Acts[f.fn] || f.fn.Yields || f.given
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
