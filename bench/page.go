package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
)

const pageFile, tablesFile, chartFile = "performance.md", "performance-tables.md", "performance.svg"

// renderPages returns the new text of each file in dir, by name.
func renderPages(dir string, f findings) (map[string]string, error) {
	page, err := fillIn(dir, pageFile, map[string]string{"choices": f.choicesText(), "jams": f.jamsText(), "misses": f.missesText(), "setup": f.setup.String()})
	if err != nil {
		return nil, err
	}
	tables, err := fillIn(dir, tablesFile, map[string]string{"figures": f.figuresText(), "targets": f.targetsText()})
	return map[string]string{pageFile: page, tablesFile: tables, chartFile: chart(f.ofKind(contest))}, err
}

// fillIn returns a page with new text between each pair of markers.
func fillIn(dir, file string, parts map[string]string) (string, error) {
	path := filepath.Join(dir, file)
	content, err := os.ReadFile(path)
	if err != nil {
		return "", fmt.Errorf("-write takes the folder of %s: %w", file, err)
	}
	page := string(content)
	for name, text := range parts {
		start, end := "<!-- bench:"+name+" -->", "<!-- /bench:"+name+" -->"
		before, rest, _ := strings.Cut(page, start)
		_, after, found := strings.Cut(rest, end)
		if !found {
			return "", fmt.Errorf("%s needs the marker %s, and after it %s", path, start, end)
		}
		page = before + start + "\n\n" + text + "\n" + end + after
	}
	return page, nil
}

func writePages(dir string, f findings) error {
	pages, err := renderPages(dir, f)
	if err != nil {
		return err
	}
	for name, text := range pages {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o644); err != nil {
			return err
		}
	}
	return nil
}
