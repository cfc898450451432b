package callback

import (
	"go/ast"
	"slices"
)

// hook returns the name of the Tx's method if call registers a hook, which runs once, after the unit.
func (x *index) hook(call *ast.CallExpr) string {
	method, ok := ast.Unparen(call.Fun).(*ast.SelectorExpr)
	if ok && isTx(x.info.TypeOf(method.X)) && slices.Contains([]string{"AfterCommit", "AfterRollback", "AfterEnd"}, method.Sel.Name) {
		return method.Sel.Name
	}
	return ""
}

// hooks finds the functions that become hooks, also by way of a variable or of a helper in the package.
func (x *index) hooks(files []*ast.File) map[ast.Node]bool {
	hooks := map[ast.Node]bool{}
	var mark func(expr ast.Expr)
	mark = func(expr ast.Expr) {
		for _, fn := range x.functions(expr) {
			literal, ok := fn.(*ast.FuncLit)
			if !ok || hooks[literal] {
				continue
			}
			hooks[literal] = true
			for node := range ast.Preorder(literal) {
				if call, ok := node.(*ast.CallExpr); ok && x.args[x.named(call.Fun)] != nil {
					mark(call.Fun)
				}
			}
		}
	}
	for _, file := range files {
		for node := range ast.Preorder(file) {
			if call, ok := node.(*ast.CallExpr); ok && x.hook(call) != "" {
				x.eachUse(x.enclosing(call), wrapperDepth, func() {
					// A helper's own hook is marked for each use, since it may call that use's argument.
					if literal, ok := call.Args[0].(*ast.FuncLit); ok {
						delete(hooks, literal)
					}
					mark(call.Args[0])
				})
			}
		}
	}
	return hooks
}
