package pgserver_test

import (
	"fmt"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/pguow/pguow/internal/testenv/pgserver"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
)

var wholeStatements = []string{
	`SELECT ';', ''';', "a;"";", E'\';', '\', U&'\0041;'`,
	"SELECT e'a' -- ;\n '\\';'",
	"SELECT $$;$$, $a$ $$; $a$, a$b$, $1",
	"SELECT /* ; /* ; */ ; */ 1 -- ; \\x\n + 1",
	"CREATE RULE r AS ON INSERT TO t DO (SELECT (1); SELECT 2)",
	"CREATE FUNCTION f() RETURNS int BEGIN /**/ ATOMIC SELECT CASE WHEN a THEN 1 END; SELECT t.end AS end; END",
	"create or replace procedure begin(begin atomic) begin atomic end",
	"CREATE VIEW v AS SELECT begin atomic FROM t",
	"COPY (SELECT * FROM stdin) TO stdout",
	"COPY t FROM 'stdin'",
	"BEGIN", "END", "SELECT )",
}

func TestAScriptIsCutBetweenItsStatements(t *testing.T) {
	gaps := rapid.SampledFrom([]string{";", ";;\n", ";\r\n\r\n", "; /* ';\n */ ", ";--';\n"})
	kit.Property(t, func(t *rapid.T) {
		var text string
		var want, got []string
		for _, statement := range rapid.SliceOf(rapid.SampledFrom(wholeStatements)).Draw(t, "statements") {
			want = append(want, fmt.Sprint(1+strings.Count(text, "\n"), statement))
			text += statement + gaps.Draw(t, "gap")
		}
		for _, s := range pgserver.Split(text) {
			got = append(got, fmt.Sprint(s.Line, s.Text))
		}
		if fmt.Sprintf("%q", got) != fmt.Sprintf("%q", want) {
			t.Fatalf("got %q, want %q", got, want)
		}
	})
}

func TestWhatOnlyPsqlReads(t *testing.T) {
	kit.Equal(t, "statements", pgserver.Split("-- a \n\\restrict k;'\r\nCOPY t (a) FROM stdin; -- b\n';\n\\.x\n\\.\n--c\ncopy u from STDIN; END;\n\\.\nSELECT\n\\g"), []pgserver.Piece{
		{Text: `\restrict k;'`, Line: 2, Comments: []string{"a"}},
		{Text: "COPY t (a) FROM stdin", Line: 3, CopiesIn: true, Rows: "';\n\\.x\n"},
		{Text: "copy u from STDIN", Line: 8, Comments: []string{"c"}, CopiesIn: true},
		{Text: "END", Line: 8},
		{Text: `\g`, Line: 11, CutsShort: true},
	})
}

func TestAnyScriptComesToAnEnd(t *testing.T) {
	kit.Property(t, func(t *rapid.T) {
		text := strings.Join(rapid.SliceOf(rapid.SampledFrom([]string{
			" ", "\n", ";", "'", `"`, `\`, `\.`, "$", "$$", "$é$", "--", "/*", "*/", "(", ")", "E'", "\xff",
			"create function ", "begin atomic ", "end", ";copy t from stdin;",
		})).Draw(t, "text"), "")
		for _, s := range pgserver.Split(text) {
			if s.Text == "" || s.Line > 1+strings.Count(text, "\n") {
				t.Fatalf("%q gave %+v", text, s)
			}
		}
	})
}
