package callback

import (
	"go/ast"
	"go/token"
	"go/types"
	"slices"
	"strings"

	"github.com/pguow/pguow/uowvet/internal/ir"
	"github.com/pguow/pguow/uowvet/internal/library"
)

type escapes struct {
	*checker
	// bound has the callback's variables that lead to the Tx.
	bound map[types.Object]bool
}

func (c *checker) checkEscapes() {
	e := escapes{c, map[types.Object]bool{}}
	escape := func(pos token.Pos, how string) {
		c.result.add(pos, "the unit's Tx escapes "+how+", but it is valid only until the callback returns: use it inside the callback, and pass on data", false)
	}
	ast.Inspect(c.body, func(node ast.Node) bool {
		switch node := node.(type) {
		case *ast.AssignStmt:
			for i, left := range node.Lhs {
				switch {
				case len(node.Lhs) != len(node.Rhs) || !e.leadsToTx(node.Rhs[i]):
				case c.outlives(left):
					if !e.takenBack(left, node) {
						escape(node.Pos(), "to "+types.ExprString(left))
					}
				case c.variable(left) != nil:
					e.bound[c.variable(left)] = true
				}
			}
		case *ast.SendStmt:
			if e.leadsToTx(node.Value) && c.outlives(node.Chan) {
				escape(node.Pos(), "on the channel "+types.ExprString(node.Chan))
			}
		case *ast.GoStmt:
			// The arguments are evaluated before the goroutine starts.
			if (e.leadsToTx(node.Call.Fun) || slices.ContainsFunc(node.Call.Args, e.leadsToTx)) && !e.waitsFor(node) {
				escape(node.Pos(), "to a goroutine that nothing waits for")
			}
		case *ast.CallExpr:
			if hook := c.hook(node); hook != "" && slices.ContainsFunc(node.Args, e.leadsToTx) {
				escape(node.Pos(), "to an "+hook+" hook")
			}
			return c.hook(node) == ""
		case *ast.ReturnStmt:
			if e.givesResult() && len(node.Results) == 2 && e.returnsFromCallback(node) && e.leadsToTx(node.Results[0]) {
				escape(node.Pos(), "as the unit's result")
			}
		}
		return true
	})
}

// leadsToTx reports whether the value of expr keeps the Tx.
func (e escapes) leadsToTx(expr ast.Expr) bool {
	switch expr := ast.Unparen(expr).(type) {
	case *ast.Ident:
		return e.isTx(expr)
	case *ast.FuncLit:
		return e.mentionsTx(expr)
	case *ast.UnaryExpr:
		return expr.Op == token.AND && e.leadsToTx(expr.X)
	case *ast.KeyValueExpr:
		return e.leadsToTx(expr.Value)
	case *ast.CompositeLit:
		return slices.ContainsFunc(expr.Elts, e.leadsToTx)
	case *ast.SelectorExpr:
		return e.reachesTx(expr) && e.leadsToTx(expr.X)
	case *ast.CallExpr:
		// append(list, tx), any(tx), tx.Pgx() and queries.New(tx) keep it. A query's result does not.
		fun := e.info.Types[expr.Fun]
		keeps := fun.IsType() || fun.IsBuiltin() && types.ExprString(expr.Fun) == "append" || wrapsHandle(e.info.TypeOf(expr))
		return keeps && (e.leadsToTx(expr.Fun) || slices.ContainsFunc(expr.Args, e.leadsToTx))
	}
	return false
}

func (e escapes) isTx(name *ast.Ident) bool {
	v, ok := e.info.Uses[name].(*types.Var)
	return ok && !v.IsField() && (isTx(v.Type()) || e.bound[v])
}

// reachesTx reports whether a field or method of something that keeps the Tx may use it. Attempt stays valid.
func (e escapes) reachesTx(selector *ast.SelectorExpr) bool {
	return e.reaches(selector, map[*ast.FuncDecl]bool{})
}

func (e escapes) reaches(selector *ast.SelectorExpr, seen map[*ast.FuncDecl]bool) bool {
	selection := e.info.Selections[selector]
	if selection == nil || selector.Sel.Name == "Attempt" {
		return false
	}
	method, ok := selection.Obj().(*types.Func)
	if !ok {
		return wrapsHandle(selection.Type())
	}
	decl := e.funcs[method.Origin()]
	if decl == nil || seen[decl] {
		return decl == nil
	}
	seen[decl] = true
	return contains(decl.Body, func(inner *ast.SelectorExpr) bool {
		return e.named(inner.X) == method.Origin().Signature().Recv() && e.reaches(inner, seen)
	})
}

// takenBack reports whether the callback clears target again, after the assignment or in a deferred call.
func (e escapes) takenBack(target ast.Expr, assignment *ast.AssignStmt) bool {
	clears := func(node ast.Node) bool {
		switch node := node.(type) {
		case *ast.AssignStmt:
			return spell(node.Lhs[0]) == spell(target) && !e.leadsToTx(node.Rhs[0])
		case *ast.CallExpr:
			return types.ExprString(node.Fun) == "delete" && strings.HasPrefix(spell(target), spell(node.Args[0])+"[")
		}
		return false
	}
	return contains(e.body, func(node ast.Node) bool {
		if _, deferred := node.(*ast.DeferStmt); deferred {
			return contains(node, clears)
		}
		return node.Pos() > assignment.Pos() && clears(node)
	})
}

// givesResult reports whether the function's result is a unit's. That of a constructor which takes a Tx is not.
func (e escapes) givesResult() bool {
	return slices.ContainsFunc(e.uses[e.attempt], func(u use) bool { return !u.nested })
}

// wrapsHandle reports whether t is a transaction's handle, or a struct with one for a field.
func wrapsHandle(t types.Type) bool {
	return slices.ContainsFunc([]ir.Class{ir.Tx, ir.Either}, func(class ir.Class) bool {
		return library.ClassOf(t) == class || library.HasField(t, class)
	})
}

// mentionsTx reports whether node uses a Tx that it does not declare itself.
func (e escapes) mentionsTx(node ast.Node) bool {
	found := false
	ast.Inspect(node, func(inner ast.Node) bool {
		switch inner := inner.(type) {
		case *ast.SelectorExpr:
			if name, ok := inner.X.(*ast.Ident); ok && e.isTx(name) {
				return e.reachesTx(inner)
			}
		case *ast.Ident:
			found = found || e.isTx(inner) && e.info.Uses[inner].Pos() < node.Pos()
		}
		return true
	})
	return found
}

// waitsFor reports whether the callback waits after it starts a goroutine, or hands on a channel or pipe to wait on.
func (e escapes) waitsFor(start *ast.GoStmt) bool {
	pos := start.End()
	for node := range ast.Preorder(e.body) {
		switch node := node.(type) {
		case *ast.UnaryExpr:
			if node.Op == token.ARROW && node.Pos() > pos {
				return true
			}
		case *ast.RangeStmt:
			if _, ok := e.info.TypeOf(node.X).Underlying().(*types.Chan); ok && node.Pos() > pos {
				return true
			}
		case *ast.CallExpr:
			if node.Pos() > pos && slices.ContainsFunc(node.Args, e.isStream) {
				return true
			}
		case *ast.SelectorExpr:
			if node.Sel.Name == "Wait" {
				return true
			}
		}
	}
	return false
}

func (e escapes) isStream(expr ast.Expr) bool {
	t := e.info.TypeOf(expr)
	_, channel := t.Underlying().(*types.Chan)
	return !e.outlives(expr) && (channel || library.Is(t, "io", "PipeReader"))
}

func (e escapes) returnsFromCallback(statement *ast.ReturnStmt) bool {
	for node := range ast.Preorder(e.body) {
		if inner, ok := node.(*ast.FuncLit); ok && inner.Pos() < statement.Pos() && statement.Pos() < inner.End() {
			return false
		}
	}
	return true
}
