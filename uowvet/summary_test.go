package uowvet

import (
	"fmt"
	"strings"
	"testing"

	"github.com/pguow/pguow/uowvet/internal/trace"
)

func TestSummarySaysWhatWasSeen(t *testing.T) {
	var deep strings.Builder
	deep.WriteString(strings.Replace(frozen, "db.Ping()", "f0(db)", 1))
	for i := range trace.MaxDepth {
		fmt.Fprintf(&deep, "func f%d(db *sql.DB) { f%d(db) }\n", i, i+1)
	}
	fmt.Fprintf(&deep, "func f%d(db *sql.DB) { db.Ping() }\n", trace.MaxDepth)
	module(t, map[string]string{
		"frozen/a.go":   frozen + "\nfunc G(tx *sql.Tx) { tx.Exec(\"\") }\n",
		"caller/a.go":   "package app\n\nimport _ \"app/frozen\"\n",
		"silenced/a.go": strings.Replace(frozen, "db.Ping()", "db.Ping() //uowvet:ignore at start-up", 1),
		"clean/a.go":    "package app\n",
		"clean/b.go":    "//go:build extra\n\n" + frozen,
		"broken/a.go":   "package app\n\nfunc F() int { return missing }\n",
		"above/a.go":    "package app\n\nimport broken \"app/broken\"\n\nvar _ = broken.F()\n",
		"deep/a.go":     deep.String(),
	})
	for args, lines := range map[string][]string{
		"./frozen": {
			"1 package checked, 0 not checked",
			"2 transactions seen: 1 begun, 1 assumed from a parameter",
			"1 report: pool 1, slow 0, callback 0",
		},
		"./clean": {"no transaction was seen", "files left out by build constraints (see -tags): ", "0 reports: "},
		"./frozen ./broken ./above": {
			"1 package checked, 2 not checked",
			"not checked, for errors: app/broken",
			"not checked, for errors in an import: app/above",
		},
		"./caller":                         {"followed but not checked, as not named on the command line: app/frozen"},
		"./silenced":                       {"0 reports: pool 0, slow 0, callback 0; 1 more silenced by //uowvet:ignore"},
		"-slow=false ./frozen":             {"1 report: pool 1, slow off, callback 0"},
		"-pool=false -slow=false ./frozen": {"transactions were not traced"},
		"./deep":                           {"limit hit: calls more than 200 deep were not followed, from app.F"},
	} {
		_, stdout, stderr := uowvet(t, strings.Fields(args)...)
		for _, line := range lines {
			if !strings.Contains(stderr, "uowvet: "+line) || stdout != "" {
				t.Errorf("uowvet %s does not say %q, or says it on standard output:\n%s\n%s", args, line, stdout, stderr)
			}
		}
	}
	if _, stdout, stderr := uowvet(t, "-json", "./frozen"); stderr != "" || len(decode(t, []byte(stdout))) != 1 {
		t.Errorf("-json wrote more than its report:\n%s\n%s", stdout, stderr)
	}
}
