package uowvet

import (
	"flag"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"

	"golang.org/x/tools/go/analysis/checker"
	"golang.org/x/tools/go/analysis/singlechecker"
	"golang.org/x/tools/go/packages"

	"github.com/pguow/pguow/uowvet/internal/ir"
	"github.com/pguow/pguow/uowvet/internal/trace"
)

// The exit codes of go/analysis's drivers.
const (
	exitClean   = 0
	exitFailed  = 1
	exitUsage   = 2
	exitReports = 3
)

// Main is the uowvet command, and does not return. Started by go vet, it runs [Analyzer].
// Otherwise it checks the packages on its command line as one program, and so
// also finds the implementations of an interface that a package does not import.
func Main() {
	fromVet := func(arg string) bool {
		return arg == "-flags" || strings.HasPrefix(arg, "-V") || strings.HasSuffix(arg, ".cfg")
	}
	if slices.ContainsFunc(os.Args[1:], fromVet) {
		singlechecker.Main(Analyzer)
	}
	os.Exit(command(os.Args[1:], os.Stdout, os.Stderr))
}

func command(args []string, stdout, stderr io.Writer) int {
	flags := flag.NewFlagSet(Analyzer.Name, flag.ContinueOnError)
	flags.SetOutput(stderr)
	flags.Usage = func() {
		fmt.Fprintf(stderr, "uowvet: %s\n\nUsage: uowvet [flags] [packages]\n\n", doc)
		flags.PrintDefaults()
	}
	Analyzer.Flags.VisitAll(func(f *flag.Flag) { flags.Var(f.Value, f.Name, f.Usage) })
	asJSON := flags.Bool("json", false, "write the reports to standard output as JSON, and exit with 0")
	context := flags.Int("c", -1, "show the reported line with this many lines around it")
	summary := flags.Bool("summary", true, "end with what was checked and seen, unless -json is given")
	tags := flags.String("tags", "", "build tags, separated by commas")
	if err := flags.Parse(args); err == flag.ErrHelp { //nolint:errorlint // Parse returns it unwrapped
		return exitClean
	} else if err != nil {
		return exitUsage
	}
	if i := slices.IndexFunc(flags.Args(), func(arg string) bool { return strings.HasPrefix(arg, "-") }); i >= 0 {
		fmt.Fprintf(stderr, "uowvet: put %s before the packages\n", flags.Arg(i))
		return exitUsage
	}
	config := &packages.Config{}
	if *tags != "" {
		config.BuildFlags = []string{"-tags=" + *tags}
	}
	program, err := load(config, flags.Args())
	if err != nil {
		fmt.Fprintln(stderr, "uowvet:", err)
		return exitFailed
	}

	graph, result := checkProgram(program)
	code := exitClean
	if *asJSON {
		err = graph.PrintJSON(stdout)
	} else if err = graph.PrintText(stderr, *context); len(graph.Roots) > 0 {
		code = exitReports
	}
	if err != nil {
		fmt.Fprintln(stderr, "uowvet:", err)
		code = exitFailed
	}
	for _, pkg := range program {
		for _, failure := range pkg.Errors {
			fmt.Fprintln(stderr, strings.TrimPrefix(failure.Error(), "-: "))
			code = exitFailed
		}
	}
	if *summary && !*asJSON {
		summarize(stderr, program, result)
	}
	return code
}

// checkProgram returns the packages that have reports, in the form that go/analysis prints.
func checkProgram(program []*loaded) (*checker.Graph, trace.Result) {
	var subjects []*subject
	var others []*ir.Package
	for _, pkg := range program {
		if pkg.subject != nil {
			subjects = append(subjects, pkg.subject)
		} else if pkg.code != nil {
			others = append(others, pkg.code)
		}
	}
	result := check(subjects, others)
	graph := &checker.Graph{}
	for _, pkg := range program {
		if pkg.subject != nil && len(pkg.subject.diagnostics) > 0 {
			graph.Roots = append(graph.Roots, &checker.Action{Analyzer: Analyzer, Package: pkg.Package, IsRoot: true, Diagnostics: pkg.subject.diagnostics})
		}
	}
	slices.SortFunc(graph.Roots, func(a, b *checker.Action) int { return strings.Compare(a.Package.ID, b.Package.ID) })
	return graph, result
}
