// Package callback checks the callbacks of pguow's units, which a retry runs again.
package callback

import (
	"go/ast"
	"go/token"
	"go/types"
	"slices"

	"github.com/pguow/pguow/uowvet/internal/library"
)

// Result holds what [Check] found in one package.
type Result struct {
	reports []report
	// RetriesOff is set if the package has a Config that switches retries off.
	RetriesOff bool
}

type report struct {
	pos     token.Pos
	message string
	// byConfig is set if the report holds only while the Config allows retries.
	byConfig bool
}

// add keeps one report for each place.
func (r *Result) add(pos token.Pos, message string, byConfig bool) {
	if !slices.ContainsFunc(r.reports, func(other report) bool { return other.pos == pos }) {
		r.reports = append(r.reports, report{pos, message, byConfig})
	}
}

// Report calls report for each fault. retriesOff says whether any package of the program has RetriesOff,
// since a DB is seldom opened where its units are.
func (r Result) Report(retriesOff bool, report func(pos token.Pos, message string)) {
	for _, found := range r.reports {
		if !found.byConfig || !retriesOff {
			report(found.pos, found.message)
		}
	}
}

// Check finds the callbacks in files that let their Tx escape, accumulate state, or cannot be repeated.
func Check(files []*ast.File, info *types.Info) Result {
	var result Result
	if !mentionsUow(info) {
		return result
	}
	x := newIndex(files, info)
	hooks := x.hooks(files)
	units := x.units(files, hooks)
	base := checker{index: x, result: &result, hooks: hooks, uses: x.uses(units)}
	values := methodValues(files, info)
	for _, file := range files {
		checkWithin(file, base, values)
	}
	x.checkRepeats(units, &result)
	result.RetriesOff = x.configTurnsRetriesOff(files)
	return result
}

func mentionsUow(info *types.Info) bool {
	for _, object := range info.Uses {
		if pathOf(object) == library.UowPath || isTx(object.Type()) {
			return true
		}
	}
	return false
}

// checker checks one function that takes a *uow.Tx or a uow.Reader.
type checker struct {
	*index
	result *Result
	hooks  map[ast.Node]bool
	uses   map[ast.Node][]use
	// attempt spans the declarations that each attempt makes anew.
	attempt ast.Node
	// shared is a method's receiver, if that outlives an attempt.
	shared *types.Var
	body   *ast.BlockStmt
}

// checkWithin checks the outermost callbacks under root. One within another, as for a savepoint, is part of its attempt.
func checkWithin(root ast.Node, base checker, values map[*types.Func]bool) {
	ast.Inspect(root, func(node ast.Node) bool {
		c := base
		c.attempt = node
		var t types.Type
		switch fn := node.(type) {
		case *ast.FuncLit:
			t, c.body = c.info.TypeOf(fn), fn.Body
		case *ast.FuncDecl:
			t, c.body = c.info.TypeOf(fn.Name), fn.Body
			if declared, ok := c.info.Defs[fn.Name].(*types.Func); ok && values[declared] {
				c.shared = declared.Signature().Recv()
			}
		}
		if c.body == nil || !isCallback(t) {
			return true
		}
		c.checkEscapes()
		c.checkAccumulation()
		ast.Inspect(c.body, func(inner ast.Node) bool {
			if c.hooks[inner] {
				checkWithin(inner, base, values)
			}
			return !c.hooks[inner]
		})
		return false
	})
}

func isTx(t types.Type) bool { return isUow(t, "Tx") }

func isCallback(t types.Type) bool {
	sig, ok := t.(*types.Signature)
	if !ok {
		return false
	}
	for param := range sig.Params().Variables() {
		if isUow(param.Type(), "Tx", "Reader") {
			return true
		}
	}
	return false
}

// methodValues finds the methods that are passed as functions, bound to a receiver.
func methodValues(files []*ast.File, info *types.Info) map[*types.Func]bool {
	values := map[*types.Func]bool{}
	called := map[ast.Expr]bool{}
	for _, file := range files {
		for node := range ast.Preorder(file) {
			switch node := node.(type) {
			case *ast.CallExpr:
				called[ast.Unparen(node.Fun)] = true
			case *ast.SelectorExpr:
				if selection := info.Selections[node]; selection != nil && selection.Kind() == types.MethodVal && !called[node] {
					values[selection.Obj().(*types.Func).Origin()] = true
				}
			}
		}
	}
	return values
}

// variable returns the variable that expr is, or is a part of.
func (c *checker) variable(expr ast.Expr) *types.Var {
	switch expr := ast.Unparen(expr).(type) {
	case *ast.Ident:
		v, _ := c.info.ObjectOf(expr).(*types.Var)
		return v
	case *ast.SelectorExpr:
		if c.info.Selections[expr] == nil {
			return c.variable(expr.Sel)
		}
		return c.variable(expr.X)
	case *ast.IndexExpr:
		return c.variable(expr.X)
	case *ast.SliceExpr:
		return c.variable(expr.X)
	case *ast.StarExpr:
		return c.variable(expr.X)
	case *ast.UnaryExpr:
		return c.variable(expr.X)
	}
	return nil
}

// outlives reports whether expr is part of a variable that outlives an attempt.
func (c *checker) outlives(expr ast.Expr) bool {
	v := c.variable(expr)
	return v != nil && (v == c.shared && !c.isCopy(expr) || !within(c.attempt, v.Pos()))
}

// isCopy reports whether expr is a struct, or a field of one, that is reached through no pointer, map or slice.
func (c *checker) isCopy(expr ast.Expr) bool {
	switch expr := ast.Unparen(expr).(type) {
	case *ast.Ident:
		_, ok := c.info.TypeOf(expr).Underlying().(*types.Struct)
		return ok
	case *ast.SelectorExpr:
		_, pointer := c.info.TypeOf(expr).Underlying().(*types.Pointer)
		return !pointer && c.isCopy(expr.X)
	}
	return false
}
