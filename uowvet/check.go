package uowvet

import (
	"cmp"
	"fmt"
	"go/ast"
	"go/token"
	"go/types"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/tools/go/analysis"

	"github.com/pguow/pguow/uowvet/internal/callback"
	"github.com/pguow/pguow/uowvet/internal/ir"
	"github.com/pguow/pguow/uowvet/internal/library"
	"github.com/pguow/pguow/uowvet/internal/lower"
	"github.com/pguow/pguow/uowvet/internal/trace"
	"github.com/pguow/pguow/uowvet/internal/wiring"
)

// followed reports whether calls into a package are followed: it is the
// project's own, or it is from another module and wraps a database library.
func followed(path string, own bool, imports []string) bool {
	return !library.Known(path) && (own || slices.ContainsFunc(imports, library.HasHandles))
}

// subject is a package that is being checked.
type subject struct {
	fset        *token.FileSet
	code        *ir.Package
	callbacks   callback.Result
	ignored     map[line]bool
	diagnostics []analysis.Diagnostic
}

// inspect does the part of the checking that needs a package's syntax.
func inspect(fset *token.FileSet, files []*ast.File, info *types.Info, code *ir.Package) *subject {
	s := &subject{fset: fset, code: code, ignored: map[line]bool{}}
	files = slices.DeleteFunc(slices.Clone(files), func(file *ast.File) bool { return lower.IsTest(fset, file) })
	for _, file := range files {
		s.readDirectives(file)
	}
	s.callbacks = callback.Check(files, info)
	return s
}

// check traces the transactions of subjects, which may call each other and others.
func check(subjects []*subject, others []*ir.Package) {
	byPath := map[string]*subject{}
	var own []*ir.Package
	for _, s := range subjects {
		byPath[s.code.Path] = s
		own = append(own, s.code)
	}
	if *enabled[checkPool] || *enabled[checkSlow] {
		for _, finding := range trace.Find(wiring.Link(slices.Concat(others, own)), own) {
			category, message := describe(finding)
			site := finding.Chain[0]
			byPath[site.Func.Package].report(category, site.At.Pos(), message)
		}
	}
	retriesOff := slices.ContainsFunc(subjects, func(s *subject) bool { return s.callbacks.RetriesOff })
	for _, s := range subjects {
		s.callbacks.Report(retriesOff, func(pos token.Pos, message string) { s.report(checkCallback, pos, message) })
		slices.SortFunc(s.diagnostics, func(a, b analysis.Diagnostic) int {
			x, y := s.fset.Position(a.Pos), s.fset.Position(b.Pos)
			return cmp.Or(cmp.Compare(x.Filename, y.Filename), x.Line-y.Line, x.Column-y.Column, cmp.Compare(a.Category, b.Category))
		})
		// The calls of a chain such as db.Prepare(…).Exec() all start at one place.
		s.diagnostics = slices.CompactFunc(s.diagnostics, func(a, b analysis.Diagnostic) bool {
			return a.Pos == b.Pos && a.Category == b.Category
		})
	}
}

func (s *subject) report(category string, pos token.Pos, message string) {
	if *enabled[category] && !s.ignored[s.lineOf(pos)] {
		s.diagnostics = append(s.diagnostics, analysis.Diagnostic{Pos: pos, Category: category, Message: message})
	}
}

func describe(finding trace.Finding) (category, message string) {
	var chain strings.Builder
	for _, step := range finding.Chain[1:] {
		fmt.Fprintf(&chain, "%s (%s:%d) -> ", step.Func.Label, filepath.Base(step.Func.File), step.At.Line)
	}
	chain.WriteString(finding.Last)
	switch finding.Kind {
	case trace.SecondTx:
		return checkPool, fmt.Sprintf("a second transaction is begun while one is open, which can freeze the pool: %s; "+
			"pass the open transaction down, or move the call before it begins or after it ends", &chain)
	case trace.ForeignContext:
		return checkPool, fmt.Sprintf("a call in a unit lacks the callback's context, so it asks the pool for a second connection: %s; "+
			"pass that context down, or move the call before the unit or into AfterCommit", &chain)
	case trace.SlowWork:
		return checkSlow, fmt.Sprintf("an open transaction holds its connection and locks during %s: %s; "+
			"move the call before the transaction begins or after it ends", finding.Work, &chain)
	}
	return checkPool, fmt.Sprintf("the pool is used while a transaction is open, which can freeze it: %s; "+
		"run this on the transaction, or move the call before it begins or after it ends", &chain)
}
