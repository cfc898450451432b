package sqltext

import (
	"strings"
	"testing"

	"pgregory.net/rapid"

	kit "github.com/pguow/pguow/internal/testenv/testkit"
)

var anyText = rapid.Map(rapid.SliceOf(rapid.OneOf(
	rapid.SampledFrom([]string{
		" ", "\n", ";", "'", `"`, `\`, "$", "$$", "$a$", "$1", "--", "/*", "*/", "(", ")", ".", "E'", "\x00", "\xff",
		"select", "update", "from", "only", "commit", "release", "lock", "create", "begin atomic", "end",
	}),
	rapid.StringN(0, 2, -1),
)), func(pieces []string) string { return strings.Join(pieces, "") })

func TestAnyTextIsReadAndCannotHideACommit(t *testing.T) {
	kit.Property(t, func(t *rapid.T) {
		for range 50 {
			text := anyText.Draw(t, "text")
			Classify(text)
			Target(text)
			OnlyReads(text)
			Parameters(text)
			if first, all := TakesNoSnapshot(text); all && !first {
				t.Fatalf("all of %q takes no snapshot, but not its first statement", text)
			}
			doubled := func(sign string) string { return strings.ReplaceAll(text, sign, sign+sign) }
			for _, quoted := range []string{
				"'" + doubled("'") + "'", `"` + doubled(`"`) + `"`, "$tag$" + text + "$tag$",
				"E'" + strings.ReplaceAll(doubled(`\`), "'", `\'`) + "'",
				"/* " + strings.NewReplacer("*", "* ", "/", "/ ").Replace(text) + " */",
				"--" + strings.NewReplacer("\n", "", "\r", "").Replace(text) + "\n",
			} {
				sql := "SELECT $2, " + quoted
				if Classify(sql) != Plain || Classify(sql+";COMMIT") != Control || !OnlyReads(sql) || Parameters(sql) != 2 || Target(sql+" FROM t") != "t" {
					t.Fatalf("something inside %q was read as SQL, or something after it was not", quoted)
				}
			}
		}
	})
}
