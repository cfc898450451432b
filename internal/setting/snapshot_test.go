package setting

import (
	"testing"

	kit "github.com/pguow/pguow/internal/testenv/testkit"
)

func TestSetLocalQuotes(t *testing.T) {
	for e, want := range map[Entry]string{
		{"role", `it's`}:                   `SET LOCAL "role" TO $v$it's$v$`,
		{"app.a", "$v$ $vv"}:               `SET LOCAL "app"."a" TO $vvv$$v$ $vv$vvv$`,
		{"datestyle", "ISO, DMY"}:          `SET LOCAL "datestyle" TO $v$ISO, DMY$v$`,
		{"search_path", ""}:                `SET LOCAL "search_path" TO $v$$v$`,
		{"search_path", ` AŻ ,"B, ""b"""`}: `SET LOCAL "search_path" TO $v$aŻ$v$, $v$B, "b"$v$`,
	} {
		kit.Equal(t, "SQL", setLocal(e).SQL, want)
	}
}
