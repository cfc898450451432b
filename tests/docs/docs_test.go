package docs

import (
	"io/fs"
	"os"
	"path"
	"regexp"
	"strings"
	"testing"
)

var root = os.DirFS("../..")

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
	block := regexp.MustCompile("(?s)```go\n(.*?)```")
	for name, page := range files(t, ".md") {
	blocks:
		for _, match := range block.FindAllStringSubmatch(page, -1) {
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

func TestLinksInTheDocsLeadToFiles(t *testing.T) {
	link := regexp.MustCompile(`\]\(([^)#: ]+)(#[^)]*)?\)`)
	code := regexp.MustCompile("(?s)```.*?```|`[^`]*`")
	for name, page := range files(t, ".md") {
		for _, match := range link.FindAllStringSubmatch(code.ReplaceAllString(page, ""), -1) {
			if _, err := fs.Stat(root, path.Join(path.Dir(name), match[1])); err != nil {
				t.Errorf("%s: %v", name, err)
			}
		}
	}
}
