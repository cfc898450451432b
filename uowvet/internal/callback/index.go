package callback

import (
	"go/ast"
	"go/token"
	"go/types"
	"slices"

	"golang.org/x/tools/go/types/typeutil"

	"github.com/pguow/pguow/uowvet/internal/library"
)

// index says what a package's variables may hold, whatever the order of its statements.
type index struct {
	info    *types.Info
	stores  map[*types.Var][]store
	params  map[*types.Var]bool
	funcs   map[*types.Func]*ast.FuncDecl
	callers map[*types.Func][]*ast.CallExpr
	// args has the argument of each parameter, for the calls that are being followed.
	args map[*types.Var]ast.Expr
}

// store is a write to a variable or a field, or to the part of it at path.
type store struct {
	path  []string
	value ast.Expr
}

// unseen stands for a value that the package does not show.
var unseen ast.Expr = &ast.BadExpr{}

func newIndex(files []*ast.File, info *types.Info) *index {
	x := &index{
		info:    info,
		stores:  map[*types.Var][]store{},
		params:  map[*types.Var]bool{},
		funcs:   map[*types.Func]*ast.FuncDecl{},
		callers: map[*types.Func][]*ast.CallExpr{},
		args:    map[*types.Var]ast.Expr{},
	}
	for _, file := range files {
		for node := range ast.Preorder(file) {
			x.add(node)
		}
	}
	return x
}

func (x *index) add(node ast.Node) {
	switch node := node.(type) {
	case *ast.FuncDecl:
		if fn, ok := x.info.Defs[node.Name].(*types.Func); ok && node.Body != nil {
			x.funcs[fn] = node
			x.addParams(fn.Signature())
		}
	case *ast.FuncLit:
		x.addParams(x.signature(node))
	case *ast.AssignStmt:
		for i, left := range node.Lhs {
			x.addStore(left, nth(node.Rhs, i))
		}
	case *ast.ValueSpec:
		for i, name := range node.Names {
			x.addStore(name, nth(node.Values, i))
		}
	case *ast.KeyValueExpr:
		if key, ok := node.Key.(*ast.Ident); ok {
			if field := x.named(key); field != nil && field.IsField() {
				x.addStore(key, node.Value)
			}
		}
	case *ast.CallExpr:
		if fn := x.callee(node); fn != nil {
			x.callers[fn] = append(x.callers[fn], node)
		}
		for _, arg := range node.Args {
			if pointer, ok := arg.(*ast.UnaryExpr); ok && pointer.Op == token.AND && isSettings(x.info.TypeOf(arg)) {
				x.addStore(pointer.X, unseen)
			}
		}
	}
}

// nth returns what the ith variable of an assignment gets: nil for a zero value, or the call that gives them all.
func nth(values []ast.Expr, i int) ast.Expr {
	if len(values) == 0 {
		return nil
	}
	return values[min(i, len(values)-1)]
}

func (x *index) addParams(sig *types.Signature) {
	x.params[sig.Recv()] = true
	for param := range sig.Params().Variables() {
		x.params[param] = true
	}
}

func (x *index) addStore(target, value ast.Expr) {
	target, path := x.split(target)
	if v := x.named(target); v != nil {
		x.stores[v] = append(x.stores[v], store{path, value})
	}
}

// isSettings reports whether t is one of pguow's structs whose fields are followed value by value.
// The fields of any other struct are followed by type: all its values are taken for one.
func isSettings(t types.Type) bool {
	return t != nil && (library.Is(t, retryPath, "Policy") || isUow(t, "Options", "Config", "Work"))
}

// split takes options.Retry.MaxAttempts apart into options and the path below it.
func (x *index) split(expr ast.Expr) (ast.Expr, []string) {
	if field, ok := ast.Unparen(expr).(*ast.SelectorExpr); ok && isSettings(x.info.TypeOf(field.X)) {
		root, path := x.split(field.X)
		return root, append(path, field.Sel.Name)
	}
	return ast.Unparen(expr), nil
}

// object returns what expr names, if it is a name.
func (x *index) object(expr ast.Expr) types.Object {
	switch expr := ast.Unparen(expr).(type) {
	case *ast.Ident:
		return x.info.ObjectOf(expr)
	case *ast.SelectorExpr:
		return x.info.ObjectOf(expr.Sel)
	}
	return nil
}

// named returns the variable or field that expr names.
func (x *index) named(expr ast.Expr) *types.Var {
	if v, ok := x.object(expr).(*types.Var); ok {
		return v.Origin()
	}
	return nil
}

func (x *index) callee(call *ast.CallExpr) *types.Func {
	if fn, ok := typeutil.Callee(x.info, call).(*types.Func); ok {
		return fn.Origin()
	}
	return nil
}

// signature returns that of a function's literal or declaration.
func (x *index) signature(fn ast.Node) *types.Signature {
	if decl, ok := fn.(*ast.FuncDecl); ok {
		return x.info.TypeOf(decl.Name).(*types.Signature)
	}
	return x.info.TypeOf(fn.(*ast.FuncLit)).(*types.Signature)
}

// bind gives fn's parameters the arguments of call, until the result is called.
func (x *index) bind(fn ast.Node, call *ast.CallExpr) (unbind func()) {
	sig := x.signature(fn)
	var bound []*types.Var
	set := func(param *types.Var, arg ast.Expr) {
		if x.args[param] == nil {
			x.args[param], bound = arg, append(bound, param)
		}
	}
	if receiver := x.receiver(call); receiver != nil && sig.Recv() != nil {
		set(sig.Recv(), receiver)
	}
	if !sig.Variadic() && len(call.Args) == sig.Params().Len() {
		for i, arg := range call.Args {
			set(sig.Params().At(i), arg)
		}
	}
	return func() {
		for _, param := range bound {
			delete(x.args, param)
		}
	}
}

// receiver returns the operand of a method's call.
func (x *index) receiver(call *ast.CallExpr) ast.Expr {
	if method, ok := ast.Unparen(call.Fun).(*ast.SelectorExpr); ok {
		if selection := x.info.Selections[method]; selection != nil && selection.Kind() == types.MethodVal {
			return method.X
		}
	}
	return nil
}

func bodyOf(fn ast.Node) *ast.BlockStmt {
	if decl, ok := fn.(*ast.FuncDecl); ok {
		return decl.Body
	}
	return fn.(*ast.FuncLit).Body
}

func within(outer ast.Node, pos token.Pos) bool { return outer.Pos() <= pos && pos < outer.End() }

// contains reports whether root or a node below it matches.
func contains[N ast.Node](root ast.Node, matches func(N) bool) bool {
	for node := range ast.Preorder(root) {
		if node, ok := node.(N); ok && matches(node) {
			return true
		}
	}
	return false
}

func isUow(t types.Type, names ...string) bool {
	return t != nil && slices.ContainsFunc(names, func(name string) bool { return library.Is(t, library.UowPath, name) })
}
