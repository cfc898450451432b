package uowvet

import (
	"cmp"
	"go/ast"
	"go/token"
	"go/types"
	"slices"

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
	silenced    int // by a directive
	withheld    int // as unlikely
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
func check(subjects []*subject, others []*ir.Package) trace.Result {
	byPath := map[string]*subject{}
	var own []*ir.Package
	for _, s := range subjects {
		byPath[s.code.Path] = s
		own = append(own, s.code)
	}
	var result trace.Result
	if *enabled[checkPool] || *enabled[checkSlow] {
		result = trace.Find(wiring.Link(slices.Concat(others, own)), own)
	}
	for _, finding := range result.Findings {
		category, message := describe(finding)
		site := finding.Chain[0]
		if s := byPath[site.Func.Package]; !finding.Unlikely || *reportUnlikely {
			s.report(category, site.At.Pos(), message)
		} else if *enabled[category] && !s.ignored[s.lineOf(site.At.Pos())] {
			s.withheld++
		}
	}
	retriesOff := slices.ContainsFunc(subjects, func(s *subject) bool { return s.callbacks.RetriesOff })
	for _, s := range subjects {
		s.callbacks.Report(retriesOff, func(pos token.Pos, message string) { s.report(checkCallback, pos, message) })
		slices.SortStableFunc(s.diagnostics, func(a, b analysis.Diagnostic) int {
			x, y := s.fset.Position(a.Pos), s.fset.Position(b.Pos)
			return cmp.Or(cmp.Compare(x.Filename, y.Filename), x.Line-y.Line, x.Column-y.Column, cmp.Compare(a.Category, b.Category))
		})
		s.diagnostics = slices.CompactFunc(s.diagnostics, func(a, b analysis.Diagnostic) bool {
			return a.Pos == b.Pos && a.Message == b.Message
		})
	}
	return result
}

func (s *subject) report(category string, pos token.Pos, message string) {
	switch {
	case !*enabled[category]:
	case s.ignored[s.lineOf(pos)]:
		s.silenced++
	default:
		s.diagnostics = append(s.diagnostics, analysis.Diagnostic{Pos: pos, Category: category, Message: message})
	}
}
