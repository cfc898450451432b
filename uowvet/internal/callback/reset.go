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
	resetsReceiver = regexp.MustCompile(`(?i)^(reset|clear|store$|truncate$|reload|refresh)`)
	fillsArgument  = regexp.MustCompile(`(?i)^(scan|into$|get|select|find|first$|take$|load|reload|refresh|fetch|read|unmarshal|decode|reset)`)
	// variableIndex matches an index that is no literal.
	variableIndex = regexp.MustCompile(`\[[\pL_][^\[\]]*\]`)
)

// resetBeforehand returns what each attempt starts afresh before the callback: in an earlier phase, or by a lock's Into.
func (c *checker) resetBeforehand() []string {
	var reset []string
	for _, u := range c.uses[c.attempt] {
		for _, phase := range u.earlier {
			reset = append(reset, c.resetsWithin(phase)...)
		}
	}
	if decl := c.enclosing(c.attempt); decl != nil {
		for node := range ast.Preorder(decl) {
			if call, ok := node.(*ast.CallExpr); ok && c.callee(call) != nil && c.callee(call).Name() == "Into" {
				reset = append(reset, c.resets(call)...)
			}
		}
	}
	return reset
}

// resets returns what node starts afresh.
func (c *checker) resets(node ast.Node) []string {
	reset := c.resetsDirectly(node)
	if call, ok := node.(*ast.CallExpr); ok && c.callee(call) == nil {
		for _, closure := range c.functions(call.Fun) {
			reset = append(reset, c.resetsWithin(closure)...)
		}
	}
	return reset
}

func (c *checker) resetsWithin(fn ast.Node) []string {
	var reset []string
	for node := range ast.Preorder(fn) {
		reset = append(reset, c.resetsDirectly(node)...)
	}
	return reset
}

func (c *checker) resetsDirectly(node ast.Node) []string {
	var reset []string
	switch node := node.(type) {
	case *ast.AssignStmt:
		for i, left := range node.Lhs {
			if node.Tok == token.ASSIGN && !adds(node, i) {
				reset = append(reset, spell(left))
			}
		}
	case *ast.CallExpr:
		callee := c.object(node.Fun)
		if callee == nil {
			break
		}
		if _, builtin := callee.(*types.Builtin); builtin && callee.Name() == "clear" {
			reset = append(reset, spell(node.Args[0]))
		}
		if receiver := c.receiver(node); receiver != nil && resetsReceiver.MatchString(callee.Name()) {
			reset = append(reset, spell(receiver))
		}
		for _, arg := range node.Args {
			if _, pointer := c.info.TypeOf(arg).(*types.Pointer); pointer && fillsArgument.MatchString(callee.Name()) {
				reset = append(reset, spell(arg))
			}
		}
	}
	return reset
}

// covers reports whether target is part of something in reset. A loop that resets a[i] covers a[j].
func covers(reset []string, target string) bool {
	target = variableIndex.ReplaceAllString(target, "[]")
	return slices.ContainsFunc(reset, func(r string) bool {
		r = variableIndex.ReplaceAllString(r, "[]")
		return target == r || strings.HasPrefix(target, r+".") || strings.HasPrefix(target, r+"[")
	})
}
