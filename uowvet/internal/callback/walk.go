package callback

import (
	"fmt"
	"go/ast"
	"go/token"
	"go/types"
	"maps"
	"regexp"
	"slices"
)

// walker goes through what one attempt runs, as far as the package shows it.
type walker struct {
	*index
	active  []ast.Node      // the functions that are running, outermost first
	helpers []*ast.CallExpr // the calls from the callback's own code to here
	origins map[*types.Var]origin
	rewound bool            // the attempt gives the request a new body, or seeks in it
	quiet   map[string]bool // the helpers that had no effect, with the origins of their arguments
	calls   map[*ast.CallExpr]bool
	found   []finding
}

const deepest = 12

// enter walks fn. call is nil if a library calls it, with arguments of its own making.
func (w *walker) enter(fn ast.Node, call *ast.CallExpr) {
	if len(w.active) >= deepest || slices.Contains(w.active, fn) {
		return
	}
	outer := w.origins
	w.active, w.origins = append(w.active, fn), maps.Clone(outer)
	defer func() { w.active, w.origins = w.active[:len(w.active)-1], outer }()
	if call != nil {
		defer w.bind(fn, call)()
	} else {
		for param := range w.signature(fn).Params().Variables() {
			w.origins[param] = fresh
		}
	}
	w.rewound = w.rewound || w.rewinds(bodyOf(fn))
	w.walk(bodyOf(fn))
}

func (w *walker) inAttempt(pos token.Pos) bool {
	return slices.ContainsFunc(w.active, func(fn ast.Node) bool { return within(fn, pos) })
}

func (w *walker) walk(root ast.Node) {
	ast.Inspect(root, func(node ast.Node) bool {
		switch node := node.(type) {
		case *ast.FuncLit:
			return false // until it is called
		case *ast.BlockStmt:
			w.block(node.List)
			return false
		case *ast.CaseClause:
			w.block(node.Body)
			return false
		case *ast.CallExpr:
			w.call(node)
		}
		return true
	})
}

// block leaves out what the code itself keeps from running twice.
func (w *walker) block(list []ast.Stmt) {
	if len(w.helpers) == 0 { // a helper's caller may drop the error
		list = w.withoutFinalFailure(list)
	}
	for _, statement := range list {
		if branch, ok := statement.(*ast.IfStmt); ok && w.asksAttempt(branch.Cond) {
			if lastReturn(branch.Body.List) != nil {
				return
			}
			continue
		}
		w.walk(statement)
	}
}

// callsItsArgument matches the packages whose functions are taken to call the functions that they get.
var callsItsArgument = regexp.MustCompile(`^(slices|maps|sort|golang.org/x/sync/errgroup|github.com/jackc/pgx/v5)$`)

func (w *walker) call(call *ast.CallExpr) {
	w.calls[call] = true
	fn := w.callee(call)
	var passed []ast.Node
	if u, ok := w.unitOf(call); ok {
		passed = w.phases(u)
	} else if fn != nil && (callsItsArgument.MatchString(pathOf(fn)) || pathOf(fn) == retryPath || fn.Name() == "BeforeCommit" || fn.Name() == "Go") {
		for _, arg := range call.Args {
			passed = append(passed, w.functions(arg)...)
		}
	}
	for _, callback := range passed {
		w.enter(callback, nil)
	}

	targets := w.functions(call.Fun)
	if decl := w.funcs[fn]; decl != nil {
		targets = []ast.Node{decl}
	}
	// A field may hold any of the functions that the package puts there.
	if v := w.named(call.Fun); len(targets) == 0 || v != nil && v.IsField() && len(targets) > 1 {
		w.note(call, w.effectOf(call))
		return
	}
	for _, target := range targets {
		w.follow(target, call)
	}
}

// follow walks the function that call calls. A report stands at the call if that is a helper,
// and inside if it is the callback's own code: a closure of it, or what was passed to a wrapper.
func (w *walker) follow(fn ast.Node, call *ast.CallExpr) {
	outer, before := w.helpers, len(w.found)
	defer func() { w.helpers = outer }()
	if within(w.active[0], fn.Pos()) || w.args[w.named(call.Fun)] != nil {
		w.helpers = nil
		w.enter(fn, call)
		return
	}
	key := fmt.Sprint(fn.Pos())
	for _, arg := range append([]ast.Expr{w.receiver(call)}, call.Args...) {
		key += fmt.Sprint(" ", w.origin(arg))
	}
	if w.quiet[key] {
		return
	}
	w.helpers = append(slices.Clip(outer), call)
	w.enter(fn, call)
	w.quiet[key] = len(w.found) == before && !takesFunction(w.signature(fn))
}

func (w *walker) note(call *ast.CallExpr, e effect) {
	if e == noEffect || e == readsBody && w.rewound {
		return
	}
	calls := append(slices.Clip(w.helpers), call)
	f := finding{pos: calls[0].Pos(), effect: e}
	for _, call := range calls {
		f.chain = append(f.chain, types.ExprString(call.Fun))
	}
	w.found = append(w.found, f)
}

func (w *walker) rewinds(block *ast.BlockStmt) bool {
	return contains(block, func(node ast.Node) bool {
		switch node := node.(type) {
		case *ast.AssignStmt:
			field, ok := node.Lhs[0].(*ast.SelectorExpr)
			return ok && field.Sel.Name == "Body" && w.origin(field.X) == request && w.origin(node.Rhs[0]) != body
		case *ast.SelectorExpr:
			return node.Sel.Name == "Seek" && w.origin(node.X) == body
		}
		return false
	})
}
