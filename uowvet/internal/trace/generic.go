package trace

import (
	"slices"

	"github.com/pguow/pguow/uowvet/internal/ir"
)

// typeArgs gives the type arguments of the generic type whose method is being called, or nil if they are not known.
func (r *run) typeArgs() []string {
	for f := r.top; f != nil && f.at != nil && f.at.Call != nil; f = f.caller {
		if !f.at.Call.Inherits {
			return f.at.Call.TypeArgs
		}
		for f.via != nil && f.via.maker != nil {
			f = f.via.maker
		}
	}
	return nil
}

// fits reports whether method can implement a generic interface's, as that is instantiated here.
// All instances of a type share its fields, so a cache of users is seen to hold the loader of orders too.
func (r *run) fits(method ir.Method, callee *ir.Callee) bool {
	if len(callee.Bound) == 0 {
		return true
	}
	args := r.typeArgs()
	return args == nil || !slices.ContainsFunc(callee.Bound, func(i int) bool {
		return i < len(method.Signature) && !slices.Contains(args, method.Signature[i])
	})
}
