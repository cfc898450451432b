package setting

import (
	"strings"
	"testing"

	kit "github.com/pguow/pguow/internal/testenv/testkit"
)

func TestTagFollowsThePathAndTheRole(t *testing.T) {
	tag := func(outer string, pairs ...string) string { return list(t, pairs...).Tag(outer) }
	tags := map[string]bool{}
	for _, pairs := range [][]string{nil, {"search_path=secret */"}, {"search_path=b"}, {"search_path="}, {"role=b"}, {"role=b", "search_path=b"}} {
		next := tag("", pairs...)
		if tags[next] || strings.Contains(next, "secret") {
			t.Errorf("%q has the tag %q", pairs, next)
		}
		tags[next] = true
	}
	outer := tag("", "role=a", "search_path=a")
	kit.Equal(t, "with other settings", tag(outer, "app.tenant=b"), outer)
	kit.Equal(t, "with an inner path", tag(outer, "search_path=b"), tag("", "role=a", "search_path=b"))
}

func TestChangesAreEmptyUnderTheOpeningsSettings(t *testing.T) {
	a, b := list(t, "app.tenant=a"), list(t, "app.tenant=b")
	inB := b.Changes("", a)
	kit.Equal(t, "the same settings", a.Changes("", a), "")
	kit.Equal(t, "none of its own", List(nil).Changes(inB, a), inB)
	if inB == "" || a.Changes(inB, a) == inB {
		t.Error("two tenants share a scope")
	}
}
