package trace

import (
	"slices"

	"github.com/pguow/pguow/uowvet/internal/ir"
)

// A handle that follows the context is the unit's transaction when it is called with the
// callback's context, and the pool otherwise. That context holds a mark, and not the
// transaction itself, which would make each call that is given the context a doubtful one.

// isAmbient reports whether handle may follow the context.
func (r *run) isAmbient(callee *ir.Callee, handle value) bool {
	ambient := func(o *object) bool {
		return o.typ == ir.AmbientType || o.typ == "*"+ir.AmbientType || o.node.HasAmbient()
	}
	return callee.Class != ir.NoClass && r.state.unit() != nil &&
		(callee.Ambient || slices.ContainsFunc(handle, ambient) || slices.ContainsFunc(r.unwrap(handle), ambient))
}

// inUnit reports whether a call may be given the context of an open unit's callback.
func (r *run) inUnit(callee *ir.Callee, args []value) bool {
	if callee.Context == 0 || callee.Context > len(args) || r.state.unit() == nil {
		return false
	}
	ctx := args[callee.Context-1]
	return ctx.has(kindUnknown) || r.marked(ctx)
}

// marked reports whether the callback's context may be reached from values.
// A caller that hands over the transaction may have put it in any argument.
func (r *run) marked(values ...value) bool {
	return r.reach(func(o *object) bool { return o.kind == kindUnit || r.handed && o.isGiven() }, values...)
}

// joinUnit turns a call on a handle that follows the context into one on the unit's connection.
func (r *run) joinUnit(callee *ir.Callee) (*ir.Callee, value) {
	joined := *callee
	joined.Class, joined.Ambient = ir.Conn, false
	return &joined, value{{kind: kindConn, holds: value{{kind: kindTx, tx: r.state.unit()}}}}
}

// current gives the results of DB.Current.
func (r *run) current(callee *ir.Callee, args []value) []value {
	if !r.inUnit(callee, args) {
		if r.state.unit() != nil {
			return []value{zero, zero}
		}
		return r.skip(callee, args)
	}
	_, tx := r.joinUnit(callee)
	return []value{tx, nonZero}
}

// unitContext gives the context of a unit's callback.
func (r *run) unitContext(parent value) value {
	return value{{kind: kindContext, outer: parent, holds: slices.Concat(parent, r.unitMark)}}
}

// lentContext gives the context that unseen code passes to a callback. In a unit, it is taken for the unit's.
func (r *run) lentContext(args value) value {
	ctx := contextIn(args)
	if r.state.unit() != nil && !r.marked(ctx) {
		return r.unitContext(ctx)
	}
	return ctx
}

// passUnit marks what unseen code has made from the callback's context, such as a context with a deadline.
func (r *run) passUnit(callee *ir.Callee, args, results []value) {
	if len(results) == 0 || r.state.unit() == nil || !r.marked(args...) {
		return
	}
	for i, result := range results {
		if callee.Results[i] == ir.ResultContext && !result.has(kindContext) {
			results[i] = r.unitContext(result)
		} else if result.only(kindOutside) {
			result[0].holds = r.unitMark
		}
	}
}

// unit returns the newest open transaction of pguow's, or nil.
func (s state) unit() *transaction {
	for _, tx := range slices.Backward(s.open) {
		if tx.unit {
			return tx
		}
	}
	return nil
}
