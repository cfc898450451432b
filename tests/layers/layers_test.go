package layers

import (
	"go/parser"
	"go/token"
	"io/fs"
	"maps"
	"os"
	"path"
	"slices"
	"strconv"
	"strings"
	"testing"
)

const module = "github.com/pguow/pguow/"

var (
	// layers lists folders from the top down. A package belongs to the longest one that holds it.
	layers = [][]string{
		{"examples", "bench", "cmd", "tests"},
		{"uowsql", "uowtest", "uowvet", "diagnose"},
		{"uow"},
		{"optimistic"},
		{"lockorder", "hooks", "retry"},
		{"internal/observe"},
		{"internal/txn", "internal/ambient"},
		{"internal/admission"},
		{"internal/setting"},
		{"internal/querier", "internal/inquiry"},
		{"internal/wire"},
		{"internal/explain"},
		{"internal"},
		{"internal/outcome"},
		{"internal/testenv"},
		{"internal/failure", "internal/connstring"},
		leaves,
	}
	leaves = []string{"internal/failure", "internal/connstring", "internal/sqltext"}

	// library is what a user's service links.
	library = []string{"uow", "optimistic", "lockorder", "hooks", "retry", "diagnose", "uowsql"}
)

// graph gives each folder's imports. Ours are given as folders.
type graph map[string][]string

func TestImportsPointDown(t *testing.T) {
	for _, fault := range readGraph(t).misplaced() {
		t.Error(fault)
	}
}

func TestTheLibraryLinksNoTestCode(t *testing.T) {
	for _, chain := range readGraph(t).testCode() {
		t.Errorf("a user's service would link test code: %s", chain)
	}
}

func TestFaultsAreFound(t *testing.T) {
	g := graph{
		"uow":                      {"internal/live", "internal/wire", "fmt"},
		"internal/wire":            {"internal/admission"},
		"internal/admission":       {"testing"},
		"internal/live":            {"internal/testenv/pgtest"},
		"internal/testenv/pgtest":  {"internal/connstring"},
		"internal/connstring":      {"internal/failure"},
		"internal/failure":         nil,
		"uowtest/internal/explore": {"uow", "testing"},
		"extras":                   nil,
	}
	want := []string{
		"extras has no layer: add it to the list",
		"internal/connstring imports internal/failure, and must import nothing of ours",
		"internal/wire imports internal/admission, which is above it",
	}
	if got := g.misplaced(); !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
	want = []string{"uow → internal/live → internal/testenv/pgtest", "uow → internal/wire → internal/admission → testing"}
	if got := g.testCode(); !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
}

func (g graph) misplaced() (faults []string) {
	for _, from := range slices.Sorted(maps.Keys(g)) {
		if depth(from) < 0 {
			faults = append(faults, from+" has no layer: add it to the list")
		}
		for _, to := range g[from] {
			switch _, ours := g[to]; {
			case !ours:
			case slices.Contains(leaves, from):
				faults = append(faults, from+" imports "+to+", and must import nothing of ours")
			case depth(to) < depth(from):
				faults = append(faults, from+" imports "+to+", which is above it")
			}
		}
	}
	return faults
}

// testCode returns the chains of imports that lead from the library to test code.
func (g graph) testCode() (chains []string) {
	seen := map[string]bool{}
	var visit func(chain, pkg string)
	visit = func(chain, pkg string) {
		if within(pkg, "testing") || within(pkg, "internal/testenv") {
			chains = append(chains, chain)
		} else if !seen[pkg] {
			seen[pkg] = true
			for _, next := range g[pkg] {
				visit(chain+" → "+next, next)
			}
		}
	}
	for _, pkg := range library {
		visit(pkg, pkg)
	}
	return chains
}

func depth(pkg string) int {
	found, longest := -1, 0
	for i, layer := range layers {
		for _, folder := range layer {
			if within(pkg, folder) && len(folder) > longest {
				found, longest = i, len(folder)
			}
		}
	}
	return found
}

func within(pkg, folder string) bool { return strings.HasPrefix(pkg+"/", folder+"/") }

// readGraph parses the files itself, to cover every platform's files and the nested modules. Tests are left out.
func readGraph(t *testing.T) graph {
	t.Helper()
	g, root := graph{}, os.DirFS("../..")
	err := fs.WalkDir(root, ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && name != "." && (entry.Name() == "testdata" || entry.Name()[0] == '.'):
			return fs.SkipDir
		case !strings.HasSuffix(name, ".go") || strings.HasSuffix(name, "_test.go"):
			return nil
		}
		source, err := fs.ReadFile(root, name)
		if err != nil {
			return err
		}
		file, err := parser.ParseFile(token.NewFileSet(), name, source, parser.ImportsOnly)
		if err != nil {
			return err
		}
		imports := g[path.Dir(name)]
		for _, spec := range file.Imports {
			imported, _ := strconv.Unquote(spec.Path.Value)
			imports = append(imports, strings.TrimPrefix(imported, module))
		}
		slices.Sort(imports)
		g[path.Dir(name)] = slices.Compact(imports)
		return nil
	})
	if err != nil {
		t.Fatal(err)
	}
	if !slices.Contains(g["uow"], "lockorder") {
		t.Fatalf("the module's own imports were not recognised: uow imports %q", g["uow"])
	}
	return g
}
