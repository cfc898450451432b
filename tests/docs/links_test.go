package docs

import (
	"fmt"
	"io/fs"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
)

var (
	fenced      = regexp.MustCompile("(?s)```.*?```")
	inlineCode  = regexp.MustCompile("`[^`]*`")
	localLink   = regexp.MustCompile(`\]\(([^)#: ]*)(?:#([^)]*))?\)`)
	heading     = regexp.MustCompile(`(?m)^#+ (.*)$`)
	punctuation = regexp.MustCompile(`\]\([^)]*\)|[^\pL\pN _-]`)
)

type link struct{ file, anchor string }

// links returns where the relative links of a page lead.
func links(name, page string) (found []link) {
	for _, match := range localLink.FindAllStringSubmatch(inlineCode.ReplaceAllString(fenced.ReplaceAllString(page, ""), ""), -1) {
		to := link{name, match[2]}
		if match[1] != "" {
			to.file = path.Join(path.Dir(name), match[1])
		}
		found = append(found, to)
	}
	return found
}

// anchors names a page's headings as GitHub does.
func anchors(page string) (found []string) {
	seen := map[string]int{}
	for _, match := range heading.FindAllStringSubmatch(fenced.ReplaceAllString(page, ""), -1) {
		anchor := strings.ReplaceAll(punctuation.ReplaceAllString(strings.ToLower(match[1]), ""), " ", "-")
		if seen[anchor]++; seen[anchor] > 1 {
			anchor = fmt.Sprint(anchor, "-", seen[anchor]-1)
		}
		found = append(found, anchor)
	}
	return found
}

func TestLinksAndAnchorsAreFound(t *testing.T) {
	page := "# In place of `REQUIRES_NEW`\n[`a`](../a.md#b) [c](#c) [d](https://d.example) `f[T](x)`\n```sh\n# no\n```\n## [Why](w.md)?\n## Why\n"
	if got, want := anchors(page), []string{"in-place-of-requires_new", "why", "why-1"}; !slices.Equal(got, want) {
		t.Errorf("anchors: got %q, want %q", got, want)
	}
	if got, want := links("docs/p.md", page), []link{{"a.md", "b"}, {"docs/p.md", "c"}, {"docs/w.md", ""}}; !slices.Equal(got, want) {
		t.Errorf("links: got %q, want %q", got, want)
	}
}

func TestLinksInTheDocsLeadToFilesAndHeadings(t *testing.T) {
	pages := files(t, ".md")
	for name, page := range pages {
		for _, to := range links(name, page) {
			if _, err := fs.Stat(root, to.file); err != nil {
				t.Errorf("%s: %v", name, err)
			} else if target, isPage := pages[to.file]; isPage && to.anchor != "" && !slices.Contains(anchors(target), to.anchor) {
				t.Errorf("%s: %s has no heading for #%s", name, to.file, to.anchor)
			}
		}
	}
}

func TestTheIndexLeadsToEveryPage(t *testing.T) {
	const index = "docs/README.md"
	listed := links(index, read(t, index))
	for name := range files(t, ".md") {
		if path.Dir(name) == "docs" && name != index && !slices.ContainsFunc(listed, func(to link) bool { return to.file == name }) {
			t.Errorf("no task in %s leads to %s", index, name)
		}
	}
}
