package uowvet

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

// module makes a module of files, and moves into it.
func module(t *testing.T, files map[string]string) {
	t.Helper()
	t.Chdir(t.TempDir())
	if files["go.mod"] == "" {
		files["go.mod"] = "module app\n\ngo 1.26\n"
	}
	for name, text := range files {
		if err := os.MkdirAll(filepath.Dir(name), 0o755); err != nil {
			t.Fatal(err)
		}
		if err := os.WriteFile(name, []byte(text), 0o644); err != nil {
			t.Fatal(err)
		}
	}
}

const frozen = `package app

import "database/sql"

func F(db *sql.DB) {
	tx, _ := db.Begin()
	db.Ping()
	tx.Commit()
}
`

func TestOutputAndExitCodes(t *testing.T) {
	module(t, map[string]string{
		"frozen/a.go":  frozen,
		"clean/a.go":   "package app\n",
		"tagged/a.go":  "package app\n",
		"tagged/b.go":  "//go:build extra\n\n" + frozen,
		"types/a.go":   "package app\n\nfunc F() int { return missing }\n",
		"syntax/a.go":  "package app\n\nfunc F() { if }\n",
		"imports/a.go": "package app\n\nimport _ \"app/absent\"\n",
		"above/a.go":   "package app\n\nimport broken \"app/types\"\n\nvar _ = broken.F()\n",
	})
	for _, test := range []struct {
		args   string
		code   int
		stderr string
	}{
		{"./clean", exitClean, `^$`},
		{"./frozen", exitReports, `^\S+a.go:7:2: the pool is used[^\n]+\n$`},
		{"-c 0 ./frozen", exitReports, `\n7\t\tdb.Ping\(\)`},
		{"-json ./frozen", exitClean, `^$`},
		{"./tagged", exitClean, `^$`},
		{"-tags extra ./tagged", exitReports, `b.go:9:2`},
		{"./types", exitFailed, `^\S+a.go:3:23: undefined: missing\n$`},
		{"./above", exitFailed, `^\S+a.go:3:23: undefined: missing\n$`},
		{"./syntax", exitFailed, `a.go:3:15: expected operand`},
		{"./imports", exitFailed, `a.go:3:8: package app/absent is not in`},
		{"./types ./frozen", exitFailed, `(?s)the pool is used.*undefined: missing`},
		{"./absent", exitFailed, `absent: directory not found`},
		{"app/absent/...", exitFailed, `matched no packages`},
		{"-nonsense", exitUsage, `not defined: -nonsense`},
		{"./frozen -json", exitUsage, `put -json before the packages`},
		{"-h", exitClean, `Usage: uowvet`},
	} {
		code, _, stderr := uowvet(t, strings.Fields("-summary=false "+test.args)...)
		if code != test.code || !regexp.MustCompile(test.stderr).MatchString(stderr) {
			t.Errorf("uowvet %s: exit code %d, want %d with %s:\n%s", test.args, code, test.code, test.stderr, stderr)
		}
	}
}

func TestEachCheckHasItsOwnSwitch(t *testing.T) {
	t.Chdir(fixtures)
	all := []string{checkCallback, checkPool, checkSlow}
	for i, off := range all {
		var got []string
		for _, r := range reportsOf(t, "-"+off+"=false", "./units") {
			got = append(got, r.Category)
		}
		slices.Sort(got)
		if want := slices.Delete(slices.Clone(all), i, i+1); !slices.Equal(slices.Compact(got), want) {
			t.Errorf("without %s: reports of %v, want %v", off, got, want)
		}
	}
}

// Each of the functions calls the next one three times, so there are 3^100 paths to the pool.
func TestDeepAndWideCalls(t *testing.T) {
	var source strings.Builder
	source.WriteString(strings.Replace(frozen, "db.Ping()", "f0(db) // want `f0 .* -> 90 more calls -> .* -> app.f100 .* -> sql.DB.Ping`\n\tdb.Ping() // want `pool`", 1))
	for i := range 100 {
		fmt.Fprintf(&source, "func f%d(db *sql.DB) { %s }\n", i, strings.Repeat(fmt.Sprintf("f%d(db); ", i+1), 3))
	}
	source.WriteString("func f100(db *sql.DB) { db.Ping() }\n")
	module(t, map[string]string{"a.go": source.String()})
	compare(t, reportsOf(t, "."), "want")
}
