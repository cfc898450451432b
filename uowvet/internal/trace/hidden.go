package trace

import "github.com/pguow/pguow/uowvet/internal/ir"

// A query builder may keep its handle in an any, in code that is not read. What such code
// returns is an unknown object that remembers the handle, and is that handle when it is used as one.

func (o *object) hides() bool { return o.kind == kindUnknown && o.inner != nil }

// passHidden puts the handle that an unread call was given, in an any or in its first argument, in its results.
func (r *run) passHidden(callee *ir.Callee, args, results []value) []value {
	if len(args) == 0 || len(results) == 0 || callee.Results[0] != ir.ResultAny && callee.Results[0] != ir.ResultOther {
		return results
	}
	var handle value
	if at := r.top.at; at.Hides > 0 && at.Call == callee {
		handle = args[at.Hides-1]
	} else {
		for _, o := range r.unwrap(args[0]) {
			switch {
			case o.hides():
				handle = handle.join(o.inner)
			case o.kind == kindOutside && r.top.fn.Foreign && callee.Results[0] == ir.ResultAny && !r.carry(args...):
				handle = handle.join(value{o}) // a builder that was given its handle before the trace began
			default:
				return results
			}
		}
	}
	if handle != nil {
		results[0] = value{{kind: kindUnknown, inner: handle}}
	}
	return results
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
