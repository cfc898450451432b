package callback

import (
	"go/ast"
	"go/types"
	"slices"
)

// isFinal reports whether err is an error of the project's own, which is not retried.
func (x *index) isFinal(err ast.Expr) bool {
	if v := x.named(err); v != nil {
		return isError(v.Type()) && v.Kind() == types.PackageVar && v.Name() != "ErrConflict"
	}
	call, ok := err.(*ast.CallExpr)
	return ok && slices.Contains([]string{"errors", "fmt"}, pathOf(x.object(call.Fun))) &&
		!slices.ContainsFunc(call.Args, func(arg ast.Expr) bool { return isError(x.info.TypeOf(arg)) && !x.isFinal(arg) })
}

// withoutFinalFailure cuts from list a return of a final error, and the statements that lead straight to it.
func (x *index) withoutFinalFailure(list []ast.Stmt) []ast.Stmt {
	last := lastReturn(list)
	if last == nil || len(last.Results) == 0 || !x.isFinal(last.Results[len(last.Results)-1]) {
		return list
	}
	for i := len(list) - 2; i >= 0; i-- {
		switch list[i].(type) {
		case *ast.ExprStmt, *ast.AssignStmt:
		default:
			return list[:i+1]
		}
	}
	return nil
}

func lastReturn(list []ast.Stmt) *ast.ReturnStmt {
	if len(list) == 0 {
		return nil
	}
	last, _ := list[len(list)-1].(*ast.ReturnStmt)
	return last
}

// asksAttempt reports whether condition depends on the number of the attempt.
func (x *index) asksAttempt(condition ast.Expr) bool {
	return contains(condition, func(method *ast.SelectorExpr) bool {
		return method.Sel.Name == "Attempt" && isTx(x.info.TypeOf(method.X))
	})
}
