package sqlcache

import (
	"strings"
	"testing"
)

func TestACacheBuildsOnceAndStaysBounded(t *testing.T) {
	var cache Cache[int]
	builds := 0
	build := func(length int) string { builds++; return strings.Repeat("x", length) }
	for length := range 3 * maxTexts {
		if first, again := cache.Get(length, build), cache.Get(length, build); len(first) != length || again != first {
			t.Fatalf("shape %d gave %q and %q", length, first, again)
		}
	}
	if builds != 3*maxTexts || len(cache.texts) > maxTexts {
		t.Errorf("%d builds, %d texts kept", builds, len(cache.texts))
	}
	if cache.Get(maxTextBytes+1, build); cache.texts[maxTextBytes+1] != "" {
		t.Error("a long text was kept")
	}
}
