package lockcheck

import (
	"bytes"
	"context"
	"fmt"
	"runtime"
	"slices"
	"strings"
	"testing"
)

// test is a test that has called CheckLocks, and what it has been told. The checker's mutex guards it.
type test struct {
	t         testing.TB
	done      <-chan struct{} // of its context
	goroutine string
	said      map[string]bool
	cleared   []wait // in order by the ranks known so far
}

func newTest(t testing.TB) *test {
	return &test{t: t, done: t.Context().Done(), goroutine: goroutine(), said: map[string]bool{}}
}

// goroutine returns the words with which this goroutine's stack trace begins.
func goroutine() string {
	var buf [64]byte
	id, _, _ := bytes.Cut(buf[:runtime.Stack(buf[:], false)], []byte("["))
	return string(id)
}

// owners picks, among tests that share a pool, those whose context or goroutine this is. Else it may be any.
func owners(ctx context.Context, tests []*test) []*test {
	if len(tests) < 2 {
		return tests
	}
	id := goroutine()
	for _, other := range []func(*test) bool{
		func(t *test) bool { return t.done != ctx.Done() },
		func(t *test) bool { return t.goroutine != id },
	} {
		if found := slices.DeleteFunc(slices.Clone(tests), other); len(found) > 0 {
			return found
		}
	}
	return tests
}

func (t *test) first(key string) bool {
	said := t.said[key]
	t.said[key] = true
	return !said
}

func (t *test) fail(key, text string) {
	if t.first(key) {
		t.t.Errorf("uowtest: %s", text)
	}
}

func (t *test) note(text string) {
	if t.first(text) {
		t.t.Logf("uowtest: CheckLocks: %s", text)
	}
}

func (t *test) hear(found findings, o order) {
	for _, r := range found.keyless {
		if o.of(r).Columns() == nil {
			t.note(noKey(r.root()))
		}
	}
	for _, w := range found.waits {
		if !t.judge(w, o) && t.first(w.key(o)+w.pair(o)) {
			t.cleared = append(t.cleared, w)
		}
	}
}

func (t *test) judge(w wait, o order) (fault bool) {
	if fault = o.forbids(w); fault && !t.said[w.key(o)] {
		t.fail(w.key(o), w.report(o))
	}
	return fault
}

func (t *test) judgeAgain(o order) {
	t.cleared = slices.DeleteFunc(t.cleared, func(w wait) bool { return t.judge(w, o) })
}

func (t *test) noteUnwatched(tables []*relation) {
	names := map[string][]string{}
	var reasons []string
	for _, r := range tables {
		if names[r.unwatched] == nil {
			reasons = append(reasons, r.unwatched)
		}
		names[r.unwatched] = append(names[r.unwatched], r.String())
	}
	for _, why := range reasons {
		t.note(fmt.Sprintf("changes to %s are not seen: %s", strings.Join(names[why], ", "), why))
	}
}

// reportUnwatched fails a test that would otherwise pass for no better reason than that nothing was seen.
func (t *test) reportUnwatched(c *catalog) {
	unwatched, watched := c.unwatched()
	t.noteUnwatched(unwatched)
	if watched == 0 && len(unwatched) > len(c.busy()) {
		t.fail("blind", fmt.Sprintf("CheckLocks could watch no table, such as %v: %s", unwatched[0], unwatched[0].unwatched))
	}
}
