package uowvet

import (
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/pguow/pguow/uowvet/internal/ir"
	"github.com/pguow/pguow/uowvet/internal/trace"
)

// summarize says how much was seen, so that a run with no reports can be told from one that saw nothing.
func summarize(w io.Writer, program []*loaded, result trace.Result) {
	lines := slices.Concat(packageLines(program), transactionLines(result), []string{reportLine(program)}, limitLines(result))
	for _, line := range lines {
		fmt.Fprintln(w, "uowvet:", line)
	}
}

func packageLines(program []*loaded) []string {
	var broken, above, libraries, unnamed, excluded []string
	checked := 0
	for _, pkg := range program {
		switch {
		case pkg.subject != nil:
			checked++
			excluded = append(excluded, pkg.excludedFiles()...)
		case !pkg.own():
		case !pkg.root:
			unnamed = append(unnamed, pkg.PkgPath)
		case len(pkg.Errors) > 0:
			broken = append(broken, pkg.ID)
		case pkg.IllTyped:
			above = append(above, pkg.PkgPath)
		default:
			libraries = append(libraries, pkg.PkgPath)
		}
	}
	lines := []string{fmt.Sprintf("%s checked, %d not checked", count(checked, "package"), len(broken)+len(above)+len(libraries)+len(unnamed))}
	for _, group := range []struct {
		why   string
		names []string
	}{
		{"not checked, for errors", broken},
		{"not checked, for errors in an import", above},
		{"not checked, as part of a database library", libraries},
		{"followed but not checked, as not named on the command line", unnamed},
		{"files left out by build constraints (see -tags)", excluded},
	} {
		if len(group.names) > 0 {
			slices.Sort(group.names)
			lines = append(lines, group.why+": "+some(group.names))
		}
	}
	return lines
}

func transactionLines(result trace.Result) []string {
	switch {
	case !*enabled[checkPool] && !*enabled[checkSlow]:
		return []string{"transactions were not traced, as -pool and -slow are off"}
	case result.Begun+result.Assumed == 0:
		return []string{"no transaction was seen, so -pool and -slow had nothing to check: " +
			"name the packages that begin them too, and see the libraries that uowvet knows in its docs"}
	}
	return []string{fmt.Sprintf("%s seen: %d begun, %d assumed from a parameter",
		count(result.Begun+result.Assumed, "transaction"), result.Begun, result.Assumed)}
}

func reportLine(program []*loaded) string {
	total, silenced, withheld, byCheck := 0, 0, 0, map[string]int{}
	for _, pkg := range program {
		if pkg.subject != nil {
			total, silenced = total+len(pkg.subject.diagnostics), silenced+pkg.subject.silenced
			withheld += pkg.subject.withheld
			for _, diagnostic := range pkg.subject.diagnostics {
				byCheck[diagnostic.Category]++
			}
		}
	}
	var parts []string
	for _, check := range []string{checkPool, checkSlow, checkCallback} {
		if *enabled[check] {
			parts = append(parts, fmt.Sprintf("%s %d", check, byCheck[check]))
		} else {
			parts = append(parts, check+" off")
		}
	}
	if n := byCheck[categoryIgnore]; n > 0 {
		parts = append(parts, fmt.Sprintf("%s with no reason %d", directive, n))
	}
	line := count(total, "report") + ": " + strings.Join(parts, ", ")
	if silenced > 0 {
		line += fmt.Sprintf("; %d more silenced by %s", silenced, directive)
	}
	if withheld > 0 {
		line += fmt.Sprintf("; %d more depend on a map's key, and -unlikely shows them", withheld)
	}
	return line
}

func limitLines(result trace.Result) []string {
	var lines []string
	hit := func(funcs []*ir.Func, limit string) {
		var names []string
		for _, fn := range funcs {
			names = append(names, fn.Label)
		}
		if len(names) > 0 {
			lines = append(lines, fmt.Sprintf("limit hit: calls %s were not followed, from %s", limit, some(names)))
		}
	}
	hit(result.TooLong, fmt.Sprintf("after %d million steps", trace.MaxSteps/1_000_000))
	hit(result.TooDeep, fmt.Sprintf("more than %d deep", trace.MaxDepth))
	return lines
}

func count(n int, noun string) string {
	if n != 1 {
		noun += "s"
	}
	return fmt.Sprintf("%d %s", n, noun)
}
