package trace

import (
	"slices"

	"github.com/pguow/pguow/uowvet/internal/ir"
)

func (r *run) step(f *frame, in *ir.Instr) {
	r.steps++
	f.at = in
	switch in.Op {
	case ir.OpStore, ir.OpStoreStruct:
		r.store(f.get(in.In[0]), f.get(in.In[1]), in.Op == ir.OpStoreStruct)
	case ir.OpAssert:
		f.regs[in.Out[0]], f.regs[in.Out[1]] = r.assert(f.get(in.In[0]), in)
	case ir.OpCall:
		results := r.call(in.Call, f.list(in.In))
		for i := range min(len(in.Out), len(results)) {
			f.regs[in.Out[i]] = results[i]
		}
	case ir.OpGo:
		args := f.list(in.In)
		r.spawn(args, func() { r.call(in.Call, args) })
	case ir.OpDefer:
		args, reached := f.list(in.In), value{{kind: kindLocal}}
		r.store(reached, nonZero, false)
		f.deferred = append(f.deferred, pending{at: in, reached: reached, call: func() { r.call(in.Call, args) }})
	case ir.OpRunDefers:
		for _, deferred := range slices.Backward(f.deferred) {
			if r.state.live() && r.load(deferred.reached) != nil {
				f.at = deferred.at
				deferred.call()
			}
		}
	default:
		if len(in.Out) > 0 {
			f.regs[in.Out[0]] = r.evaluate(f, in)
		}
	}
}

func (r *run) evaluate(f *frame, in *ir.Instr) value {
	var x value
	if in.Op != ir.OpClosure {
		for _, reg := range in.In {
			x = x.join(f.get(reg))
		}
	}
	switch in.Op {
	case ir.OpNew:
		variable := value{{kind: kindLocal, typ: in.Type, node: r.program.Reg(f.fn, in.Out[0])}}
		r.store(variable, zero, true)
		return variable
	case ir.OpGlobal:
		scope := r.scopeOf(in.Name, kindOutside)
		scope.name = globals
		return value{scope.child(in.Name, in.Type, r.program.Named(in.Name))}
	case ir.OpField:
		return r.field(x, in.Name, in.Type)
	case ir.OpLoad, ir.OpInner:
		return r.load(x)
	case ir.OpBox:
		return value{{kind: kindBox, typ: in.Type, class: in.Class, inner: x, holds: x}}
	case ir.OpClosure:
		closure := &object{kind: kindClosure, fn: r.program.Funcs[in.Name], captured: f.list(in.In), maker: f, made: in, tx: r.state.innermost()}
		closure.holds = slices.Concat(closure.captured...)
		return value{closure}
	case ir.OpNonZero:
		return r.isNonZero(x, in.Class)
	case ir.OpIsOpened:
		if len(r.state.open) > 0 && !x.only(kindZero) {
			return nonZero
		}
		return r.isNonZero(x, in.Class)
	case ir.OpNonEmpty:
		if x.only(kindZero) {
			return zero
		}
		if r.carry(x) {
			return nonZero
		}
		return unknown
	case ir.OpNot:
		return not(x)
	}
	return x
}

// globals names the scope of a package's variables.
const globals = "globals"

// mayBeTx reports whether v could be the open transaction, for all that was seen.
func (r *run) mayBeTx(v value) bool {
	return len(r.state.open) > 0 && (v.has(kindUnknown) || r.handed && v.has(kindOutside))
}

// isNonZero decides "tx != nil", and with it which of the pool and the transaction is chosen.
func (r *run) isNonZero(v value, class ir.Class) value {
	switch {
	case v.only(kindZero):
		return zero
	case !v.has(kindZero) && !v.has(kindUnknown) && !v.has(kindOutside), r.carry(v), class != ir.NoClass && r.mayBeTx(v):
		return nonZero
	case len(v) == 1 && v[0].kind == kindOutside:
		v[0].class = class
		return v
	}
	return unknown
}

func (r *run) assert(v value, in *ir.Instr) (result, ok value) {
	if in.Class != ir.NoClass {
		v = reveal(v)
	}
	for _, o := range r.preferTx(v) {
		asserted, holds := value{o}, unknown
		if o.kind == kindOutside {
			holds = value{o.child("is "+in.Name, in.Name, nil)} // the same assertion may come again
			holds[0].class = in.Class
		}
		switch {
		case o.kind == kindZero:
			holds = zero
		case o.kind == kindBox && in.Type != "":
			if asserted, holds = o.inner, nonZero; o.typ != in.Type {
				holds = zero
			}
		case o.kind == kindBox && o.class == ir.Pool && in.Class == ir.Tx, o.kind == kindTx && in.Class == ir.Pool:
			holds = zero
		case in.Class == ir.Pool:
			if r.mayBeTx(asserted) {
				holds = zero
			}
		case in.Class != ir.NoClass && (r.carry(asserted) || r.mayBeTx(asserted)):
			holds = nonZero
		case o.kind == kindBox && r.carry(asserted):
			holds = nonZero
		}
		if holds.only(kindZero) {
			asserted = zero
		}
		result, ok = result.join(asserted), ok.join(holds)
	}
	return result, ok
}
