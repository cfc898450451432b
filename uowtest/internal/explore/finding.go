package explore

import (
	"fmt"
	"path"
	"regexp"
	"slices"
	"strings"
)

// Kind is the sort of a finding.
type Kind int

// The kinds, as uowtest documents them.
const (
	Deadlock Kind = iota + 1
	SecondConnection
	BrokenInvariant
)

func (k Kind) String() string {
	switch k {
	case Deadlock:
		return "deadlock"
	case SecondConnection:
		return "second connection"
	case BrokenInvariant:
		return "broken invariant"
	}
	return fmt.Sprintf("Kind(%d)", int(k))
}

// problem is what ended a run.
type problem struct {
	kind    Kind
	summary string
	site    string
	cause   []string // equal for problems that one change would fix
	size    int      // the number of actors in a deadlock
	edges   []edge
}

// edge is a wait of a deadlock, apart from the run in which it happened.
type edge struct {
	waiter
	lock string
}

type waiter struct{ transaction, statement string }

// deadlock takes as the cause the transactions and what they wait for, not the
// statements: opposite orders can meet at several places.
func deadlock(cycle []wait) *problem {
	p := &problem{kind: Deadlock, size: len(cycle), summary: fmt.Sprintf("%d actors wait for each other", len(cycle))}
	if len(cycle) == 1 && cycle[0].lock == "" {
		p.summary = "the server chose " + cycle[0].session.actor.title + " as its victim" + at(cycle[0].session.last.site)
		p.cause = []string{cycle[0].session.txOrigin}
		p.size = 0
		return p
	}
	if len(cycle) == 1 {
		p.summary = "an actor waits for a lock that it holds on another connection"
	}
	for i, w := range cycle {
		a, holder := w.session.actor, cycle[(i+1)%len(cycle)].session.actor
		names := a.stage.names
		p.summary += fmt.Sprintf("\n  %s waits for %s, who holds %s\n      %s%s",
			printable(names[a.index]), printable(names[holder.index]), printable(w.lock), shorten(printable(w.sql)), at(w.session.last.site))
		p.cause = append(p.cause, w.session.txOrigin, w.lock)
		p.edges = append(p.edges, edge{waiter{w.session.txOrigin, w.session.last.site + " " + withoutLiterals(w.sql)}, w.lock})
	}
	return p
}

func secondConnection(a *actor, site, txSite string) *problem {
	return &problem{
		kind: SecondConnection,
		summary: fmt.Sprintf("%s asks its pool for a connection%s, inside the transaction that it began%s\n"+
			"  Under load the pool runs out, and all wait for ever. Use the transaction, or move the call before or after it.",
			printable(a.stage.names[a.index]), at(site), at(txSite)),
		site:  site,
		cause: []string{site},
	}
}

var refusedAt = regexp.MustCompile(`second connection at (\S+:\d+)`)

func nestedUnit(a *actor, err error) *problem {
	p := &problem{kind: SecondConnection, summary: printable(a.stage.names[a.index] + " was refused: " + err.Error())}
	if match := refusedAt.FindStringSubmatch(err.Error()); match != nil {
		p.site = path.Base(match[1])
	}
	p.cause = []string{p.site}
	return p
}

var (
	quotedOrListed = regexp.MustCompile(`"[^"]*"|\[[^\]]*\]|\{[^}]*\}`)
	word           = regexp.MustCompile(`[-+]?[\pL\d_][-\pL\d_.:]*`)
)

// brokenInvariant takes as the cause the wording of the error, without its values.
func brokenInvariant(err error, names []string) *problem {
	wording := word.ReplaceAllStringFunc(quotedOrListed.ReplaceAllString(err.Error(), "?"), func(w string) string {
		if strings.ContainsAny(w, "0123456789") || w == "true" || w == "false" || slices.Contains(names, strings.TrimRight(w, ".:")) {
			return "?"
		}
		return w
	})
	return &problem{kind: BrokenInvariant, summary: printable(err.Error()), cause: []string{wording}}
}

// Finding is a problem and the shortest schedule that was seen to lead to it.
type Finding struct {
	Kind     Kind
	Schedule []Statement
	Replay   string
	Text     string

	problem         problem
	steps, switches int
	cast            actorSet
}

// Statement is uowtest.Step, which documents the fields.
type Statement struct {
	Actor    string
	SQL      string
	CallSite string
	WaitsFor []string
}

func newFinding(p problem, names []string, steps []step) Finding {
	p.cause = slices.Compact(slices.Sorted(slices.Values(p.cause)))
	f := Finding{Kind: p.kind, Replay: formatToken(steps, names), problem: p, steps: len(steps)}
	f.Text = fmt.Sprintf("%s: %s\n\n%s", p.kind, p.summary, renderSchedule(names, steps))
	latest := map[int]int{} // each actor's last statement
	for i, s := range steps {
		f.cast = f.cast.with(s.actor)
		if i > 0 && s.actor != steps[i-1].actor {
			f.switches++
		}
		for _, e := range s.events {
			if e.kind == sent {
				latest[e.actor] = len(f.Schedule)
				f.Schedule = append(f.Schedule, Statement{Actor: names[e.actor], SQL: e.text, CallSite: e.site})
			}
			if n, ok := latest[e.actor]; ok && e.kind == waits {
				f.Schedule[n].WaitsFor = e.blockers.names(names)
			}
		}
	}
	return f
}
