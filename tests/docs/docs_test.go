package docs

import (
	"io/fs"
	"os"
	"path"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
)

var (
	root    = os.DirFS("../..")
	goBlock = regexp.MustCompile("(?s)```go\n(.*?)```")
)

func read(t *testing.T, name string) string {
	text, err := fs.ReadFile(root, name)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

// files returns the text of each file with that extension, but for fixtures, which are not compiled.
func files(t *testing.T, extension string) map[string]string {
	found := map[string]string{}
	err := fs.WalkDir(root, ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && (entry.Name() == "testdata" || entry.Name() == ".git"):
			return fs.SkipDir
		case path.Ext(name) == extension:
			text, err := fs.ReadFile(root, name)
			found[name] = string(text)
			return err
		}
		return nil
	})
	if err != nil || len(found) == 0 {
		t.Fatalf("found %d %s files: %v", len(found), extension, err)
	}
	return found
}

// squeeze drops blank lines and the white space that gofmt decides.
func squeeze(code string) string {
	var lines strings.Builder
	for line := range strings.Lines(code) {
		if words := strings.Fields(line); len(words) > 0 {
			lines.WriteString("\n" + strings.Join(words, " ") + "\n")
		}
	}
	return lines.String()
}

// quotes reports whether source has the lines of snippet, where "// ..." stands for any lines.
func quotes(source, snippet string) bool {
	for piece := range strings.SplitSeq(snippet, "\n// ...\n") {
		var found bool
		if _, source, found = strings.Cut(source, piece); !found {
			return false
		}
	}
	return true
}

func TestQuotes(t *testing.T) {
	source := squeeze("a()\n\tb(1,  2)\n\nc()\n")
	for snippet, want := range map[string]bool{"b(1, 2)\nc()": true, "a()\n// ...\nc()": true, "a()\nc()": false, "c()\n// ...\na()": false, "b(1,": false} {
		if got := quotes(source, squeeze(snippet)); got != want {
			t.Errorf("quotes(%q) = %v", snippet, got)
		}
	}
}

func TestGoCodeInTheDocsIsQuotedFromCompiledFiles(t *testing.T) {
	var sources []string
	for _, source := range files(t, ".go") {
		sources = append(sources, squeeze(source))
	}
	for name, page := range files(t, ".md") {
	blocks:
		for _, match := range goBlock.FindAllStringSubmatch(page, -1) {
			snippet := squeeze(match[1])
			for _, source := range sources {
				if quotes(source, snippet) {
					continue blocks
				}
			}
			t.Errorf("%s: no Go file has these lines; put them in an Example:\n%s", name, match[1])
		}
	}
}

// .ci/outside runs that block in a module of its own.
func TestTheReadmeStartsWithAWholeProgram(t *testing.T) {
	_, program, _ := strings.Cut(read(t, "examples/quickstart/minimal/main.go"), "\n") // less the package comment
	if block := goBlock.FindStringSubmatch(read(t, "README.md")); block == nil || block[1] != program {
		t.Errorf("the README's first Go block must be:\n%s", program)
	}
}

func TestTheQuickstartCanBeCopied(t *testing.T) {
	for name, source := range files(t, ".go") {
		if strings.HasPrefix(name, "examples/quickstart/") && strings.Contains(source, "/internal/") {
			t.Errorf("%s imports an internal package, which another module cannot", name)
		}
	}
}

func TestEachOptionHasARow(t *testing.T) {
	page := read(t, "docs/options.md")
	for _, typ := range []reflect.Type{reflect.TypeFor[uow.Options](), reflect.TypeFor[uow.Config](), reflect.TypeFor[retry.Policy]()} {
		_, section, _ := strings.Cut(page, "\n## `"+typ.String()+"`\n")
		section, _, _ = strings.Cut(section, "\n## ")
		var rows, fields []string
		for _, row := range regexp.MustCompile("(?m)^\\| `(\\w+)` \\| [^|]+ \\|").FindAllStringSubmatch(section, -1) {
			rows = append(rows, row[1])
		}
		for field := range typ.Fields() {
			if field.IsExported() {
				fields = append(fields, field.Name)
			}
		}
		slices.Sort(rows)
		if slices.Sort(fields); !slices.Equal(rows, fields) {
			t.Errorf("docs/options.md gives defaults for %q, but %v has %q", rows, typ, fields)
		}
	}
}
