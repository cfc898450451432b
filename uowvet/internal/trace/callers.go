package trace

import (
	"cmp"
	"slices"

	"github.com/pguow/pguow/uowvet/internal/ir"
	"github.com/pguow/pguow/uowvet/internal/wiring"
)

// use is an instruction that calls fn, or makes a value of it.
type use struct {
	fn *ir.Func
	at *ir.Instr
}

// sighting is how the traces saw a use lead to its function.
type sighting struct {
	inTx    bool // with a transaction open
	inOwnTx bool // with one that the user had begun or been handed
	txOver  bool // with nil for its transaction, or one that had ended
}

// sight notes a call that is about to be made, whether or not it will be followed.
func (r *run) sight(f *frame, args []value) {
	user, at := r.top, r.top.at
	if f.via != nil {
		user, at = f.via.maker, f.via.made
	}
	var seen sighting
	if tx := r.state.innermost(); tx == nil {
		for i, param := range f.fn.Params[:min(len(args), len(f.fn.Params))] {
			seen.txOver = seen.txOver || r.takesTx(param) &&
				(args[i].only(kindZero) || r.reach(func(o *object) bool { return o.kind == kindTx }, args[i]))
		}
	} else if r.program.Begins[f.fn] {
		seen.inTx, seen.inOwnTx = true, tx.began(user) != nil
	}
	if seen != (sighting{}) {
		before := r.calls[use{f.fn, at}]
		r.calls[use{f.fn, at}] = sighting{before.inTx || seen.inTx, before.inOwnTx || seen.inOwnTx, before.txOver || seen.txOver}
	}
}

// everyUse reports whether fn is used, and in no way but those that match.
func (t *tracer) everyUse(fn *ir.Func, match func(user *ir.Func, seen sighting) bool) bool {
	uses := t.program.Uses[fn]
	return len(uses) > 0 && !slices.ContainsFunc(uses, func(u wiring.Step) bool { return !match(u.Func, t.calls[use{fn, u.At}]) })
}

// alwaysInside reports whether all that is seen to call fn has a transaction open.
func (t *tracer) alwaysInside(fn *ir.Func, asked map[*ir.Func]bool) bool {
	if asked[fn] {
		return true
	}
	asked[fn] = true
	return t.everyUse(fn, func(user *ir.Func, seen sighting) bool {
		return seen.inOwnTx || seen.inTx && t.alwaysInside(user, asked)
	})
}

// takesTx reports whether a parameter is a transaction, or the program's own wrapper of one.
func (t *tracer) takesTx(param ir.Param) bool { return param.Class == ir.Tx || t.txPath(param) != nil }

func (t *tracer) txPath(param ir.Param) []ir.Field {
	path, ok := t.txPaths[param.Struct]
	if !ok {
		path = t.program.TxPath(param.Struct)
		t.txPaths[param.Struct] = path
	}
	return path
}

// mayBeHandedTx reports whether fn takes a transaction from a caller that no trace has come through.
func (t *tracer) mayBeHandedTx(fn *ir.Func) bool {
	given := slices.ContainsFunc(fn.Params, func(p ir.Param) bool {
		// If all its callers pass nil, it has none.
		return t.takesTx(p) && (p.Class != ir.Tx || !t.program.Called[fn] || t.program.Reg(fn, p.Reg).HasTx())
	})
	return given && !t.inside[fn] && !fn.Synthetic && !t.everyUse(fn, func(_ *ir.Func, seen sighting) bool { return seen.txOver })
}

// assumeHanded puts an open transaction in each of args that takes one.
func (r *run) assumeHanded(f *frame, args []value) {
	for i, param := range f.fn.Params {
		if !r.takesTx(param) {
			continue
		}
		tx := r.open(f, unknown, ir.AnyDriver)
		tx[0].tx.unit = true // or a part of one
		tx[0].tx.param = cmp.Or(param.Name, "_")
		path := r.txPath(param)
		if param.Class == ir.Tx {
			args[i] = tx
			continue
		}
		address := args[i]
		for _, field := range path {
			address = r.field(address, field.Name, field.Type)
		}
		r.store(address, tx, false)
	}
}
