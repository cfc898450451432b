package trace

import (
	"strings"

	"github.com/pguow/pguow/uowvet/internal/ir"
)

// A query builder may keep its handle in an any, in code that is not read. What such code
// returns is an unknown object that remembers the handle, and is that handle when it is used as one.

func (o *object) hides() bool { return o.kind == kindUnknown && o.inner != nil }

// isPlain reports whether o is one of the shared objects that lead nowhere.
func (o *object) isPlain() bool { return o.kind <= kindUnknown && !o.hides() }

// passHidden puts the handle that an unread call was given, in an any or in its first argument, in its results.
func (r *run) passHidden(callee *ir.Callee, args, results []value) []value {
	if len(args) == 0 || len(results) == 0 || callee.Results[0] != ir.ResultAny && callee.Results[0] != ir.ResultOther {
		return results
	}
	var handle value
	if at := r.top.at; at.Hides > 0 && at.Call == callee {
		handle = args[at.Hides-1]
	} else if !r.carry(args[1:]...) { // or the transaction may have taken the hidden handle's place
		for _, o := range r.unwrap(args[0]) {
			switch {
			case o.hides():
				handle = handle.join(o.inner)
			case callee.Results[0] == ir.ResultAny && r.isForeignBuilder(o) && !r.carry(args[0]):
				handle = handle.join(value{o})
			default:
				return results
			}
		}
	}
	if handle != nil {
		results[0] = value{{kind: kindUnknown, inner: handle, holds: handle}}
	}
	return results
}

// isForeignBuilder reports whether o may be a builder of the module that is being traced, which
// was given its handle before the trace began. It stands for that handle.
func (r *run) isForeignBuilder(o *object) bool {
	return o.kind == kindOutside && o.isGiven() && r.top.fn.Foreign && strings.HasPrefix(strings.TrimPrefix(o.typ, "*"), r.top.fn.Package+".")
}

// reveal gives the handles that v hides, and the rest of it as it is.
func reveal(v value) value {
	return v.flatMap(func(o *object) value {
		if o.hides() {
			return o.inner
		}
		return value{o}
	})
}
