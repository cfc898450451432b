package callback

import (
	"go/ast"
	"go/types"
	"slices"

	"github.com/pguow/pguow/uowvet/internal/library"
)

// origin says what a value has to do with the HTTP request that is being served.
type origin uint8

const (
	unknown origin = iota
	fresh          // made by this attempt, from nothing of the request
	kept           // the same, but made before the attempt

	response // its writer, or an encoder or the like on that
	body     // its body, or a decoder or the like on that
	request
	exchange // a framework's context, which has all three
)

func (o origin) served() bool { return o >= response }

func (w *walker) origin(expr ast.Expr) origin {
	switch expr := ast.Unparen(expr).(type) {
	case *ast.Ident:
		return w.originOfVariable(w.named(expr))
	case *ast.SelectorExpr:
		if w.info.Selections[expr] == nil {
			return unknown
		}
		return w.originOfPart(w.origin(expr.X), expr.Sel.Name, w.info.TypeOf(expr))
	case *ast.StarExpr:
		return w.origin(expr.X)
	case *ast.UnaryExpr:
		return w.origin(expr.X)
	case *ast.TypeAssertExpr:
		return w.origin(expr.X)
	case *ast.KeyValueExpr:
		return w.origin(expr.Value)
	case *ast.CompositeLit:
		return w.originOfWrapper(w.info.TypeOf(expr), expr.Elts)
	case *ast.CallExpr:
		return w.originOfResult(expr)
	}
	return unknown
}

// originOfVariable gives unknown unless all the values of v agree.
func (w *walker) originOfVariable(v *types.Var) origin {
	if v == nil {
		return unknown
	}
	if o, ok := w.origins[v]; ok {
		return o
	}
	w.origins[v] = originOfType(v.Type()) // for v = wrap(v)
	var all []origin
	if arg := w.args[v]; arg != nil {
		all = append(all, w.origin(arg))
	} else if w.params[v] || len(w.stores[v]) == 0 {
		all = append(all, w.origins[v])
	}
	for _, store := range w.stores[v] {
		if store.value != nil {
			all = append(all, w.origin(store.value))
		}
	}
	if len(all) == 0 {
		all = append(all, fresh)
	}
	o := all[0]
	switch {
	case len(slices.Compact(all)) > 1:
		o = unknown
	case o != fresh || w.inAttempt(v.Pos()):
	case library.Is(v.Type(), "mime/multipart", "File"):
		o = body
	default:
		o = kept
	}
	w.origins[v] = o
	return o
}

func (w *walker) originOfPart(whole origin, name string, t types.Type) origin {
	switch {
	case whole == fresh, whole == kept:
		return whole
	case whole == request && name == "Body":
		return body
	case whole == response && writes(t), whole == body && reads(t):
		return whole
	}
	return originOfType(t)
}

func (w *walker) originOfResult(call *ast.CallExpr) origin {
	t := w.resultOf(call)
	receiver := w.receiver(call)
	if receiver == nil {
		if w.info.Types[call.Fun].IsType() {
			return w.origin(call.Args[0])
		}
		return w.originOfWrapper(t, call.Args)
	}
	switch whole, name := w.origin(receiver), w.object(call.Fun).Name(); {
	case whole == request && name == "MultipartReader":
		return body
	case whole == exchange && (name == "Request" || name == "Response"):
		return originOfType(t)
	}
	return w.originOfWrapper(t, append([]ast.Expr{receiver}, call.Args...))
}

// originOfWrapper gives the origin of a value of type t that is made from parts.
func (w *walker) originOfWrapper(t types.Type, parts []ast.Expr) origin {
	made := fresh
	for _, part := range parts {
		switch o := w.origin(part); {
		case o == response && writes(t), o == body && reads(t), o.served() && o == originOfType(t):
			return o
		case o.served() && !library.Is(t, "mime/multipart", "File"):
			made = unknown
		}
	}
	if made == unknown && originOfType(t) == request { // such as one that passes the body on
		return fresh
	}
	return made
}

// resultOf returns the type of a call's first result.
func (w *walker) resultOf(call *ast.CallExpr) types.Type {
	t := w.info.TypeOf(call)
	if results, ok := t.(*types.Tuple); ok && results.Len() > 0 {
		return results.At(0).Type()
	}
	return t
}

// originOfType is the origin of a value that comes from out of sight.
func originOfType(t types.Type) origin {
	switch named := library.Named(t); {
	case named == nil:
	case library.Is(t, "net/http", "Request"):
		return request
	case library.Is(t, "mime/multipart", "Reader"), library.Is(t, "mime/multipart", "Part"):
		return body
	case frameworkOf(named.Obj()) != nil && frameworkOf(named.Obj()).context == named.Obj().Name():
		return exchange
	case hasMethod(t, "WriteHeader") && hasMethod(t, "Header"):
		return response
	}
	return unknown
}

func writes(t types.Type) bool { return hasMethod(t, "Write", "Encode", "Flush") }

func reads(t types.Type) bool { return hasMethod(t, "Read", "Decode", "Scan", "NextPart") }

func hasMethod(t types.Type, anyOf ...string) bool {
	return t != nil && slices.ContainsFunc(anyOf, func(name string) bool {
		object, _, _ := types.LookupFieldOrMethod(t, true, nil, name)
		_, ok := object.(*types.Func)
		return ok
	})
}
