package trace

import (
	"slices"

	"github.com/pguow/pguow/uowvet/internal/ir"
)

// library traces a call whose body is not read.
func (r *run) library(callee *ir.Callee, args []value) []value {
	var handle value
	if callee.Handle < len(args) {
		handle = args[callee.Handle]
	}
	if r.isAmbient(callee, handle) && r.inUnit(callee, args) {
		if callee.Role == ir.Query {
			r.callBack(args, handle)
			return r.results(callee, args, handle) // a statement or an entity follows the context of its own calls
		}
		callee, handle = r.joinUnit(callee)
	}
	switch callee.Role {
	case ir.Current:
		return r.current(callee, args)
	case ir.Open, ir.Follow:
		var pool value
		if at := r.top.at; len(at.Out) > 0 {
			pool = value{{kind: kindPool, node: r.program.Reg(r.top.fn, at.Out[0])}}
		}
		return r.results(callee, args, pool)
	case ir.Query:
		r.use(PoolUse, callee, handle, r.poolsOf(handle, callee.Class))
		fallthrough
	case ir.Derive:
		r.callBack(args, handle)
		return r.results(callee, args, handle)
	case ir.Rebind:
		return r.results(callee, args, args[1])
	case ir.Acquire:
		pools := r.poolsOf(handle, callee.Class)
		r.use(PoolUse, callee, handle, pools)
		conn := value{{kind: kindConn, inner: pools}}
		if r.carry(handle) {
			conn = handle
		}
		r.callBack(args, conn)
		return r.results(callee, args, conn)
	case ir.Begin:
		return succeed(callee, r.begin(callee, handle, false))
	case ir.BeginFunc:
		r.transact(callee, handle, slices.Concat(slices.Delete(slices.Clone(args), callee.Handle, callee.Handle+1)...))
	case ir.RunWork:
		work := args[len(args)-1]
		r.callBack([]value{r.load(r.field(work, ir.WorkRead, ""))}, value{{kind: kindConn}})
		r.transact(callee, handle, args[0].join(r.load(r.field(work, ir.WorkWrite, ""))))
	case ir.End:
		if r.end(handle) {
			return succeed(callee, unknown)
		}
	case ir.Slow:
		r.slow(callee)
	case ir.Spawn:
		r.spawn(args, func() { r.callBack(args, nil) })
	case ir.Wait:
		r.wait()
	case ir.WithValue:
		return []value{{{kind: kindContext, typ: keyType(args[1]), inner: args[2], outer: args[0], holds: slices.Concat(args[0], args[2])}}}
	case ir.ContextValue:
		return []value{r.contextValue(handle, keyType(args[1]))}
	case ir.NoRole, ir.Wrap:
		if r.unread(callee, args); r.state.live() {
			return r.passHidden(callee, args, r.skip(callee, args))
		}
	}
	if !r.state.live() {
		return nil
	}
	return r.skip(callee, args)
}

// results returns handle wherever callee returns a handle.
func (r *run) results(callee *ir.Callee, args []value, handle value) []value {
	if !r.state.live() {
		return nil
	}
	results := r.skip(callee, args)
	for i, sort := range callee.Results {
		if sort == ir.ResultHandle {
			results[i] = handle
		}
	}
	return results
}

// succeed gives the results of a call that does not fail.
func succeed(callee *ir.Callee, handle value) []value {
	results := make([]value, len(callee.Results))
	for i, sort := range callee.Results {
		if results[i] = handle; sort == ir.ResultError {
			results[i] = zero
		}
	}
	return results
}

// unread guesses what a function of which nothing is known does with its arguments.
func (r *run) unread(callee *ir.Callee, args []value) {
	switch {
	case callee.Ends && r.carry(args...) && r.end(slices.Concat(args...)):
	case !callee.Keeps:
		r.callBack(args, nil)
	}
}

// callBack calls each function among args, with handle for its parameters that are handles.
func (r *run) callBack(args []value, handle value) {
	for _, o := range slices.Concat(args...) {
		for _, closure := range r.functionsIn(o) {
			if !r.state.live() {
				return
			}
			params, open := r.outsideArguments(closure.fn), len(r.state.open) > 0
			for i, param := range closure.fn.Params {
				switch {
				case param.Class != ir.NoClass && handle != nil:
					params[i] = handle
				case param.Type == "context.Context":
					params[i] = r.lentContext(slices.Concat(args...))
				case open:
					params[i] = unknown
				}
			}
			// The callback may also not be called, or not return.
			before := r.state
			r.follow(closure.fn, closure, params, &ir.Callee{})
			r.state = r.merge(r.state, before)
		}
	}
}

// functionsIn gives the function that o is or holds, or those of a variadic argument.
func (r *run) functionsIn(o *object) value {
	v := value{o}
	if o.kind == kindBox {
		v = o.inner
	} else if elements := o.children[ir.Elements]; elements != nil && o.kind == kindLocal {
		v = r.load(value{elements})
	}
	return slices.DeleteFunc(slices.Clone(v), func(o *object) bool { return o.kind != kindClosure || o.fn == nil })
}

// spawn notes a goroutine. It holds up the transaction only if it is waited for.
func (r *run) spawn(args []value, call func()) {
	r.loosen(args, r.carry(args...))
	if len(r.state.open) > 0 {
		r.top.spawned = append(r.top.spawned, pending{at: r.top.at, call: call})
	}
}

func (r *run) wait() {
	f, before := r.top, r.state
	at, spawned := f.at, f.spawned
	f.spawned = nil
	for _, goroutine := range spawned {
		f.at = goroutine.at
		goroutine.call()
		r.state = r.merge(r.state, before)
	}
	f.at = at
}
