package lower

import (
	"go/types"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/tools/go/ssa"

	"github.com/pguow/pguow/uowvet/internal/ir"
	"github.com/pguow/pguow/uowvet/internal/library"
)

// tracked reports whether values of t are followed at all.
func tracked(t types.Type) bool {
	basic, ok := t.Underlying().(*types.Basic)
	return !ok || basic.Info()&types.IsBoolean != 0 || basic.Kind() == types.UntypedNil
}

// byAddress reports whether a value of t is handled by its address.
func byAddress(t types.Type) bool {
	switch t.Underlying().(type) {
	case *types.Struct, *types.Array:
		return !library.Opaque(t)
	}
	return false
}

func isError(t types.Type) bool { return types.Identical(t, types.Universe.Lookup("error").Type()) }

func isTypeParam(t types.Type) bool {
	_, ok := types.Unalias(t).(*types.TypeParam)
	return ok
}

// typeName is the same for a type, a pointer to it and its instances.
func typeName(t types.Type) string {
	if named := library.Named(t); named != nil && named.Obj().Pkg() != nil {
		return named.Obj().Pkg().Path() + "." + named.Obj().Name()
	}
	return t.String()
}

// structOf returns the struct that t is or points to. It is nil for a type parameter.
func structOf(t types.Type) *types.Struct {
	fields, _ := pointee(t).Underlying().(*types.Struct)
	return fields
}

func pointee(t types.Type) types.Type {
	if pointer, ok := t.Underlying().(*types.Pointer); ok {
		return pointer.Elem()
	}
	return t
}

func fieldOf(t types.Type, index int) ir.Field {
	field := structOf(t).Field(index)
	return ir.Field{
		Name:   typeName(pointee(t)) + "." + field.Name(),
		Type:   field.Type().String(),
		Struct: byAddress(field.Type()),
	}
}

// signature spells out fn's types, without the names of its parameters.
func signature(fn *types.Func) []string {
	var names []string
	for _, t := range typesOf(fn) {
		names = append(names, spell(t))
	}
	return append(names, strconv.Itoa(fn.Signature().Params().Len()))
}

func typesOf(fn *types.Func) []types.Type {
	var all []types.Type
	for _, list := range []*types.Tuple{fn.Signature().Params(), fn.Signature().Results()} {
		for v := range list.Variables() {
			all = append(all, v.Type())
		}
	}
	return all
}

func spell(t types.Type) string {
	if _, ok := t.Underlying().(*types.Signature); ok {
		return "func"
	}
	return strings.ReplaceAll(typeName(t), "interface{}", "any")
}

func instanceOf(fn *types.Func, recv types.Type) ir.Instance {
	var instance ir.Instance
	if types.IsInterface(recv) {
		recv = receiver(fn) // the instance that recv embeds, or is defined as
	}
	named := library.Named(recv)
	if named == nil || named.TypeArgs().Len() == 0 {
		return instance
	}
	for i, t := range typesOf(fn.Origin()) {
		if isTypeParam(t) {
			instance.Bound = append(instance.Bound, i)
		}
	}
	args := slices.Collect(named.TypeArgs().Types())
	if instance.Inherits = slices.ContainsFunc(args, isTypeParam); !instance.Inherits {
		for _, t := range args {
			instance.TypeArgs = append(instance.TypeArgs, spell(t))
		}
	}
	return instance
}

func results(sig *types.Signature) []ir.Result {
	sorts := make([]ir.Result, sig.Results().Len())
	for i := range sorts {
		t := sig.Results().At(i).Type()
		if slice, ok := t.(*types.Slice); ok && library.Opaque(slice.Elem()) {
			t = slice.Elem()
		}
		switch methods, _ := t.Underlying().(*types.Interface); {
		case isError(t):
			sorts[i] = ir.ResultError
		case library.IsContext(t):
			sorts[i] = ir.ResultContext
		case library.ClassOf(t) != ir.NoClass:
			sorts[i] = ir.ResultHandle
		case methods != nil && methods.Empty():
			sorts[i] = ir.ResultAny
		}
	}
	return sorts
}

type calleeKey struct {
	fn   *types.Func
	recv types.Type
}

// callee describes a call of fn on recv, which is nil for a plain function.
func (l *lowerer) callee(fn *types.Func, recv types.Type) *ir.Callee {
	key := calleeKey{fn, recv}
	if known := l.callees[key]; known != nil {
		return known
	}
	callee := &ir.Callee{
		Label:   label(fn, recv),
		Keeps:   library.KeepsCallback(fn),
		Ends:    library.EndsTransaction(fn),
		Runs:    library.RunsStatement(fn),
		Results: results(fn.Signature()),
		Effect:  library.EffectOf(fn, recv),
	}
	l.callees[key] = callee
	if recv != nil {
		callee.Instance = instanceOf(fn, recv)
	}
	if recv == nil || !types.IsInterface(recv) {
		callee.Func = fn.Origin().FullName()
		return callee
	}
	callee.Method, callee.Interface = fn.Name(), typeName(recv)
	named := library.Named(recv)
	if named == nil {
		callee.Interface = recv.Underlying().String()
	}
	if l.out.Interfaces[callee.Interface] == nil {
		generic := isTypeParam(recv) || named != nil && named.TypeParams().Len() > 0
		methods := map[string][]string{}
		for method := range recv.Underlying().(*types.Interface).Methods() {
			methods[method.Name()] = nil
			if !generic {
				methods[method.Name()] = signature(method)
			}
		}
		l.out.Interfaces[callee.Interface] = methods
	}
	return callee
}

// label is package.Type.Method or package.Function.
func label(fn *types.Func, recv types.Type) string {
	if recv != nil {
		if named := library.Named(recv); named != nil && named.Obj().Pkg() != nil {
			return named.Obj().Pkg().Name() + "." + named.Obj().Name() + "." + fn.Name()
		}
	} else if fn.Pkg() != nil {
		return fn.Pkg().Name() + "." + fn.Name()
	}
	return fn.Name()
}

// declaration returns what fn was declared as, or nil for a literal or a wrapper.
func declaration(fn *ssa.Function) *types.Func {
	if origin := fn.Origin(); origin != nil {
		fn = origin
	}
	declared, _ := fn.Object().(*types.Func)
	if strings.Contains(fn.Name(), "$") {
		return nil
	}
	return declared
}

func receiver(fn *types.Func) types.Type {
	if recv := fn.Signature().Recv(); recv != nil {
		return recv.Type()
	}
	return nil
}

func funcName(fn *ssa.Function) string {
	if declared := declaration(fn); declared != nil && !strings.Contains(fn.Name(), "#") {
		return declared.Origin().FullName()
	}
	return fn.String()
}

func funcLabel(fn *ssa.Function) string {
	if fn.Parent() != nil {
		return "a func in " + strings.TrimPrefix(funcLabel(fn.Parent()), "a func in ")
	}
	if declared := declaration(fn); declared != nil {
		return label(declared, receiver(declared))
	}
	return fn.Name()
}
