package callback

import (
	"go/ast"
	"go/token"
	"go/types"
	"regexp"
	"slices"
	"strings"
)

var (
	addsToReceiver = regexp.MustCompile(`^\(\*(sync/atomic\.\w+\)\.Add|(strings\.Builder|bytes\.Buffer)\)\.Write(String|Byte|Rune)?)$`)
	addsToArgument = regexp.MustCompile(`^sync/atomic\.Add\w+$`)
	// countsAttempts matches the name of a counter that is meant to grow with each attempt.
	countsAttempts = regexp.MustCompile(`((^|\.)(attempt|retry|retries|tries)|Attempt|Retry|Retries|Tries)(s|Count)?$`)
)

func (c *checker) checkAccumulation() {
	uses := c.uses[c.attempt]
	if len(uses) > 0 && !slices.ContainsFunc(uses, func(u use) bool { return !u.nested && u.retries != retriesOff }) {
		return
	}
	byConfig := !slices.ContainsFunc(uses, func(u use) bool { return u.retries != retriesByConfig })
	reset := c.resetBeforehand()
	ast.PreorderStack(c.body, nil, func(node ast.Node, stack []ast.Node) bool {
		if c.hooks[node] {
			return false
		}
		reset = append(reset, c.resets(node)...)
		for _, target := range c.grows(node, stack) {
			if text := spell(target); c.outlives(target) && !covers(reset, text) && !countsAttempts.MatchString(text) && !c.guarded(text, stack) {
				c.result.add(node.Pos(), text+" accumulates in a unit's callback, and a retry would add to it again: "+
					"build the value inside the callback and return it with uow.Value, or reset it at the callback's start", byConfig)
			}
		}
		return true
	})
}

// grows returns what node adds to.
func (c *checker) grows(node ast.Node, stack []ast.Node) []ast.Expr {
	var targets []ast.Expr
	switch node := node.(type) {
	case *ast.IncDecStmt:
		targets = append(targets, node.X)
	case *ast.AssignStmt:
		for i, left := range node.Lhs {
			if adds(node, i) {
				targets = append(targets, left)
			}
		}
	case *ast.CallExpr:
		_, dropped := stack[len(stack)-1].(*ast.ExprStmt)
		switch fn := c.callee(node); {
		case fn == nil:
		case pathOf(fn) == "sync/atomic" && !dropped: // it draws a number, and a retry only leaves a gap
		case addsToArgument.MatchString(fn.FullName()):
			targets = append(targets, node.Args[0])
		case addsToReceiver.MatchString(fn.FullName()) && c.receiver(node) != nil:
			targets = append(targets, c.receiver(node))
		}
	}
	return targets
}

// adds reports whether the ith variable of an assignment gets a value that a repeat would change again.
func adds(assignment *ast.AssignStmt, i int) bool {
	switch assignment.Tok {
	case token.DEFINE, token.OR_ASSIGN, token.AND_ASSIGN, token.AND_NOT_ASSIGN:
		return false
	case token.ASSIGN:
		return len(assignment.Lhs) == len(assignment.Rhs) && extends(assignment.Rhs[i], spell(assignment.Lhs[i]))
	}
	return true
}

// guarded reports whether a condition in stack asks for the attempt, or whether target has the element already.
func (c *checker) guarded(target string, stack []ast.Node) bool {
	return slices.ContainsFunc(stack, func(node ast.Node) bool {
		branch, ok := node.(*ast.IfStmt)
		return ok && (c.asksAttempt(branch.Cond) || contains(branch.Cond, func(call *ast.CallExpr) bool {
			return strings.HasPrefix(types.ExprString(call.Fun), "slices.Contains") && spell(call.Args[0]) == target
		}))
	})
}

func spell(expr ast.Expr) string {
	return strings.TrimLeft(types.ExprString(ast.Unparen(expr)), "&*")
}

// extends reports whether expr appends to target, or does arithmetic on it.
func extends(expr ast.Expr, target string) bool {
	switch expr := ast.Unparen(expr).(type) {
	case *ast.CallExpr:
		name := types.ExprString(expr.Fun)
		if method, ok := expr.Fun.(*ast.SelectorExpr); ok && (method.Sel.Name == "Add" || method.Sel.Name == "Sub") {
			return extends(method.X, target) || spell(method.X) == target
		}
		return (name == "append" || name == "slices.Concat") && slices.ContainsFunc(expr.Args, func(arg ast.Expr) bool { return spell(arg) == target })
	case *ast.BinaryExpr:
		arithmetic := expr.Op == token.ADD || expr.Op == token.SUB || expr.Op == token.MUL || expr.Op == token.QUO
		return arithmetic && (spell(expr.X) == target || spell(expr.Y) == target || extends(expr.X, target) || extends(expr.Y, target))
	}
	return false
}
