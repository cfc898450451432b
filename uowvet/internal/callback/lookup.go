package callback

import (
	"go/ast"
	"go/token"
	"go/types"
	"slices"
)

// lookup returns the expressions that may give expr, or the part of it at path, its value.
// It leaves out zero values that nothing wrote, and nil.
func (x *index) lookup(expr ast.Expr, path ...string) []ast.Expr {
	s := search{index: x, seen: map[sought]bool{}}
	s.find(expr, path)
	return s.found
}

// functions returns the literals and the package's declarations that expr, or its part at path, may be.
func (x *index) functions(expr ast.Expr, path ...string) []ast.Node {
	var all []ast.Node
	for _, value := range x.lookup(expr, path...) {
		if literal, ok := value.(*ast.FuncLit); ok {
			all = append(all, literal)
		} else if fn, ok := x.object(value).(*types.Func); ok && x.funcs[fn.Origin()] != nil {
			all = append(all, x.funcs[fn.Origin()])
		}
	}
	return all
}

type search struct {
	*index
	seen  map[sought]bool
	found []ast.Expr
}

type sought struct {
	expr  ast.Expr
	depth int
}

const longestPath = 2 // Retry.MaxAttempts

func (s *search) find(expr ast.Expr, path []string) {
	if expr == nil || s.seen[sought{expr, len(path)}] || len(path) > longestPath || s.info.Types[expr].IsNil() {
		return
	}
	s.seen[sought{expr, len(path)}] = true
	if s.info.Types[expr].Value != nil || !s.descend(ast.Unparen(expr), path) {
		s.found = append(s.found, ast.Unparen(expr))
	}
}

// descend searches what expr is made from, and reports whether it could.
func (s *search) descend(expr ast.Expr, path []string) bool {
	switch expr := expr.(type) {
	case *ast.StarExpr:
		s.find(expr.X, path)
		return true
	case *ast.UnaryExpr:
		if expr.Op == token.AND {
			s.find(expr.X, path)
			return true
		}
	case *ast.CompositeLit:
		return len(path) > 0 && s.inLiteral(expr, path)
	case *ast.CallExpr:
		return s.inCall(expr, path)
	case *ast.Ident, *ast.SelectorExpr:
		if root, above := s.split(expr); len(above) > 0 {
			s.find(root, append(above, path...))
			return true
		}
		return s.inVariable(s.named(expr), path)
	}
	return false
}

func (s *search) inLiteral(literal *ast.CompositeLit, path []string) bool {
	for _, element := range literal.Elts {
		pair, ok := element.(*ast.KeyValueExpr)
		if !ok {
			return false
		}
		if types.ExprString(pair.Key) == path[0] {
			s.find(pair.Value, path[1:])
		}
	}
	return true
}

func (s *search) inCall(call *ast.CallExpr, path []string) bool {
	if fun := s.info.Types[call.Fun]; fun.IsType() || fun.IsBuiltin() && types.ExprString(call.Fun) == "new" {
		if !s.info.Types[call.Args[0]].IsType() {
			s.find(call.Args[0], path)
		}
		return true
	}
	decl := s.funcs[s.callee(call)]
	if decl == nil || decl.Type.Results.NumFields() != 1 {
		return false
	}
	defer s.bind(decl, call)()
	ast.Inspect(decl.Body, func(node ast.Node) bool {
		if statement, ok := node.(*ast.ReturnStmt); ok {
			s.find(nth(append(slices.Clip(statement.Results), unseen), 0), path)
		}
		_, literal := node.(*ast.FuncLit)
		return !literal
	})
	return true
}

func (s *search) inVariable(v *types.Var, path []string) bool {
	if v == nil {
		return false
	}
	whole := s.args[v] != nil
	s.find(s.args[v], path)
	for _, store := range s.stores[v] {
		if n := len(store.path); n <= len(path) && slices.Equal(store.path, path[:n]) {
			s.find(store.value, path[n:])
		}
		whole = whole || len(store.path) == 0 && !s.params[v]
	}
	return whole
}
