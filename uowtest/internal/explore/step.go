package explore

import (
	"fmt"
	"math/bits"
	"regexp"
	"slices"
	"strings"

	"github.com/pguow/pguow/internal/sqlcache"
)

// step is one turn of one actor, and all that followed from it.
type step struct {
	actor  int
	ready  actorSet // those that could have had the turn
	events []event
	raced  bool // it woke several statements, which then ran at once
	upset  bool // timing gave it a course that another try may not take
}

type eventKind int

const (
	sent     eventKind = iota // text is a statement
	rejected                  // text is the server's error
	waits
	resumes
	acquires // a second connection
	returns  // text is the actor's error, if any
)

type event struct {
	kind     eventKind
	actor    int
	text     string
	args     string // of a statement; compared, and never shown
	site     string
	code     string // the SQLSTATE, if rejected
	blockers actorSet
}

// course is what must be the same whenever the step is repeated. It leaves out
// values, which may be random or come from a clock.
func (s step) course() string {
	var b strings.Builder
	for _, e := range s.events {
		fmt.Fprintln(&b, e.kind, e.actor, e.site, e.code, e.blockers)
		if e.kind == sent {
			b.WriteString(withoutLiterals(e.text))
		}
	}
	return b.String()
}

// sends reports whether the step has the very statement of e.
func (s step) sends(e event) bool {
	return slices.ContainsFunc(s.events, func(own event) bool {
		return own.kind == sent && own.actor == e.actor && own.text == e.text && own.args == e.args
	})
}

// movedTo reports whether a statement of s is missing from instead, and comes in one of later.
func (s step) movedTo(later []step, instead step) bool {
	return slices.ContainsFunc(s.events, func(e event) bool {
		return e.kind == sent && !instead.sends(e) && slices.ContainsFunc(later, func(l step) bool { return l.sends(e) })
	})
}

var literal = regexp.MustCompile(`'[^']*'|-?\b\d[\w.]*`)

// shapes has the results of withoutLiterals, since every schedule sends the same statements.
var shapes sqlcache.Cache[string]

func withoutLiterals(sql string) string {
	return shapes.Get(sql, func(sql string) string { return literal.ReplaceAllString(sql, "?") })
}

// actorSet has a bit for each actor's index.
type actorSet uint32

func (s actorSet) has(actor int) bool      { return s&(1<<actor) != 0 }
func (s actorSet) with(actor int) actorSet { return s | 1<<actor }
func (s actorSet) first() int              { return bits.TrailingZeros32(uint32(s)) }
func (s actorSet) count() int              { return bits.OnesCount32(uint32(s)) }

func (s actorSet) names(all []string) (names []string) {
	for i, name := range all {
		if s.has(i) {
			names = append(names, name)
		}
	}
	return names
}
