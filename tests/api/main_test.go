package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"testing/fstest"
)

const (
	declarations = `
type Reason int
const Busy Reason = 1
const Share = 0.5
type Failure struct { Table string; base }
type base struct{ Code int }
func (base) Unwrap() error { return nil }
func (f Failure) Error() string { return "failed" }
type Runner interface{ Run(Reason) error }
type Table[K comparable] struct{ key K }
func (t *Table[X]) Keys(...X) *Failure { return nil }
func Open[K comparable](name string) (t Table[K]) { return }
var ErrGone error
`
	// aliases keep the API of declarations, once those are in an internal package and Failure is Fault.
	aliases = `
import "example.com/m/internal/core"
type Reason = core.Reason
const Busy, Share = core.Busy, core.Share
type Failure = core.Fault
type Runner = core.Runner
type Table[K comparable] = core.Table[K]
func Open[K comparable](name string) Table[K] { return core.Open[K](name) }
var ErrGone = core.ErrGone
`
)

// writeModule returns a module that exports source, directly or through aliases.
func writeModule(t *testing.T, source string, aliased bool) string {
	t.Helper()
	files := fstest.MapFS{
		"go.mod":     {Data: []byte("module example.com/m\ngo 1.26\n")},
		"lib/lib.go": {Data: []byte("package lib\n" + source)},
	}
	if aliased {
		files["lib/lib.go"].Data = []byte("package lib\n" + aliases)
		files["internal/core/core.go"] = &fstest.MapFile{Data: []byte("package core\n" + strings.ReplaceAll(source, "Failure", "Fault"))}
	}
	dir := t.TempDir()
	if err := os.CopyFS(dir, files); err != nil {
		t.Fatal(err)
	}
	return dir
}

func release(t *testing.T, aliased bool) (record string) {
	t.Helper()
	record = filepath.Join(t.TempDir(), "released.txt")
	if err := run(true, []string{writeModule(t, declarations, aliased), record}); err != nil {
		t.Fatal(err)
	}
	return record
}

func TestOnlyBreakingChangesFailWithOrWithoutAliases(t *testing.T) {
	records := []string{release(t, false), release(t, true)}
	for name, c := range map[string]struct{ old, edit, want string }{
		"no change":             {"", "", ""},
		"a new field":           {"Table string;", "Table, Schema string;", ""},
		"a private rename":      {"base", "root", ""},
		"a lost field":          {"Table string; base }", "table string; base }", "Table: removed"},
		"a lost promoted field": {"Code int", "code int", "Code: removed"},
		"a lost method":         {"Unwrap", "unwrap", "Unwrap: removed"},
		"a pointer receiver":    {"(f Failure)", "(f *Failure)", "Error: removed"},
		"a changed parameter":   {"...X", "[]X", "Keys: changed"},
		"a changed constant":    {"0.5", "0.25", "Lib_Share: value changed"},
		"a changed variable":    {"ErrGone error", "ErrGone *Failure", "Lib_ErrGone: changed"},
		"a wider interface":     {"Run(Reason) error", "Run(Reason) error; Stop()", "Stop: added"},
		"no longer comparable":  {"Table string;", "Table string; keys []int;", "comparable"},
	} {
		t.Run(name, func(t *testing.T) {
			for _, aliased := range []bool{false, true} {
				dir := writeModule(t, strings.ReplaceAll(declarations, c.old, c.edit), aliased)
				for _, record := range records {
					err := run(false, []string{dir, record})
					if (err == nil) != (c.want == "") || err != nil && !strings.Contains(err.Error(), c.want) {
						t.Errorf("aliased=%t: got %v, want %q", aliased, err, c.want)
					}
				}
			}
		})
	}
}

func TestNothingToCompareIsAFailure(t *testing.T) {
	dir, empty := writeModule(t, declarations, false), filepath.Join(t.TempDir(), "empty.txt")
	if err := os.WriteFile(empty, []byte("package api\n"), 0o600); err != nil {
		t.Fatal(err)
	}
	for want, args := range map[string][]string{
		"absent.txt":               {dir, "absent.txt"},
		"exports nothing":          {dir, empty},
		"not a module that builds": {writeModule(t, "var X = missing", false), release(t, false)},
	} {
		if err := run(false, args); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
