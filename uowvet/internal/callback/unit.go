package callback

import (
	"go/ast"
	"go/constant"
	"go/types"
	"path"
	"slices"

	"github.com/pguow/pguow/uowvet/internal/library"
)

var retryPath = path.Join(library.UowPath, "../retry")

// unit is a call that runs a unit of work.
type unit struct {
	call          *ast.CallExpr
	runner        types.Type
	options, work ast.Expr
	// decl holds the call, unless that stands in a package variable.
	decl *ast.FuncDecl
	// nested is set if the call runs in another unit, and so does not retry by itself.
	nested bool
	// mayNest is set if the runner is a unit's Tx or context at some times and not at others.
	mayNest bool
}

// retries says whether a unit's callback can run again.
type retries uint8

const (
	retriesByConfig retries = iota // the unit brings no policy
	retriesOn
	retriesOnReplica // a unit that fails there runs again, whatever its policy
	retriesUnseen
	retriesOff
)

// units finds the calls in files that run a unit. hooks has the functions that run after theirs has ended.
func (x *index) units(files []*ast.File, hooks map[ast.Node]bool) []unit {
	var all []unit
	for _, file := range files {
		ast.PreorderStack(file, nil, func(node ast.Node, stack []ast.Node) bool {
			u, ok := x.unitOf(node)
			if !ok {
				return true
			}
			inCallback := false
			for _, outer := range stack {
				switch outer.(type) {
				case *ast.FuncDecl, *ast.FuncLit:
					inCallback = !hooks[outer] && inCallback || isCallback(x.signature(outer))
				}
			}
			u.decl, _ = stack[1].(*ast.FuncDecl)
			u.mayNest = !isUow(u.runner, "DB")
			u.nested = isTx(u.runner) || u.mayNest && inCallback
			all = append(all, u)
			return true
		})
	}
	return all
}

func (x *index) unitOf(node ast.Node) (unit, bool) {
	call, ok := node.(*ast.CallExpr)
	if !ok || len(call.Args) < 3 {
		return unit{}, false
	}
	fn := x.callee(call)
	switch {
	case fn == nil:
	case fn.Name() == "Do" && len(call.Args) == 3 && x.receiver(call) != nil && isUow(x.info.TypeOf(call.Args[1]), "Options"):
		// The method may be of the project's own interface.
		return unit{call: call, runner: fn.Signature().Recv().Type(), options: call.Args[1], work: call.Args[2]}, x.funcs[fn] == nil
	case pathOf(fn) == library.UowPath && len(call.Args) == 4 && slices.Contains([]string{"Value", "Run", "Batches"}, fn.Name()):
		return unit{call: call, runner: x.info.TypeOf(call.Args[1]), options: call.Args[2], work: call.Args[3]}, true
	}
	return unit{}, false
}

// phases returns the functions that each attempt of u runs.
func (x *index) phases(u unit) []ast.Node {
	if isUow(x.info.TypeOf(u.work), "Work") {
		return slices.Concat(x.functions(u.work, "Read"), x.functions(u.work, "Locks"), x.functions(u.work, "Write"))
	}
	return x.functions(u.work)
}

// use is a unit that runs a callback.
type use struct {
	unit
	retries retries
	// earlier has the phases that run before the callback.
	earlier []ast.Node
}

// uses gives the units that run each callback.
func (x *index) uses(units []unit) map[ast.Node][]use {
	uses := map[ast.Node][]use{}
	for _, u := range units {
		x.eachUse(u.decl, wrapperDepth, func() {
			phases := x.phases(u)
			for i, phase := range phases {
				uses[phase] = append(uses[phase], use{u, x.retriesOf(u.options), phases[:i]})
			}
		})
	}
	return uses
}

// eachUse calls visit once for each call of decl, with the parameters bound, if decl is a wrapper:
// one that takes a function. It does the same for the wrappers of those, up to depth.
func (x *index) eachUse(decl *ast.FuncDecl, depth int, visit func()) {
	var callers []*ast.CallExpr
	if decl != nil && depth > 0 && takesFunction(x.signature(decl)) {
		callers = x.callers[x.info.Defs[decl.Name].(*types.Func)]
	}
	if len(callers) == 0 {
		visit()
	}
	for _, call := range callers {
		unbind := x.bind(decl, call)
		x.eachUse(x.enclosing(call), depth-1, visit)
		unbind()
	}
}

const wrapperDepth = 3

func (x *index) enclosing(node ast.Node) *ast.FuncDecl {
	for _, decl := range x.funcs {
		if within(decl, node.Pos()) {
			return decl
		}
	}
	return nil
}

func takesFunction(sig *types.Signature) bool {
	return slices.ContainsFunc(slices.Collect(sig.Params().Variables()), func(param *types.Var) bool { return isFunction(param.Type()) })
}

func isFunction(t types.Type) bool {
	_, ok := t.Underlying().(*types.Signature)
	return ok
}

// retriesOf takes retries for off if any of the values that options may have says so.
func (x *index) retriesOf(options ast.Expr) retries {
	attempts := x.lookup(options, "Retry", "MaxAttempts")
	replica := x.lookup(options, "Replica")
	switch {
	case len(replica) == 1 && x.isConstant(replica[0], constant.MakeBool(true)):
		return retriesOnReplica
	case slices.ContainsFunc(attempts, x.isOne):
		return retriesOff
	case slices.ContainsFunc(attempts, func(n ast.Expr) bool { return x.info.Types[n].Value == nil }):
		return retriesUnseen
	case len(x.lookup(options, "Retry")) > 0:
		return retriesOn
	}
	return retriesByConfig
}

func (x *index) joins(u unit) bool {
	return u.mayNest && slices.ContainsFunc(x.lookup(u.options, "Join"), func(join ast.Expr) bool {
		return !x.isConstant(join, constant.MakeBool(false))
	})
}

// configTurnsRetriesOff reports whether any Config in files has one attempt.
func (x *index) configTurnsRetriesOff(files []*ast.File) bool {
	return slices.ContainsFunc(files, func(file *ast.File) bool {
		return contains(file, func(expr ast.Expr) bool {
			return isUow(x.info.TypeOf(expr), "Config") && slices.ContainsFunc(x.lookup(expr, "Retry", "MaxAttempts"), x.isOne)
		})
	})
}

func (x *index) isOne(expr ast.Expr) bool { return x.isConstant(expr, constant.MakeInt64(1)) }

func (x *index) isConstant(expr ast.Expr, want constant.Value) bool {
	value := x.info.Types[expr].Value
	return value != nil && value.ExactString() == want.ExactString()
}

func pathOf(object types.Object) string {
	if object == nil || object.Pkg() == nil {
		return ""
	}
	return object.Pkg().Path()
}
