package callback

import (
	"fmt"
	"go/ast"
	"go/token"
	"go/types"
	"slices"
	"strings"
)

// checkRepeats reports the units that may retry, though their callback does what a request allows only once.
func (x *index) checkRepeats(units []unit, result *Result) {
	type walked struct {
		unit
		found   []finding
		retries retries
		joins   bool
	}
	var all []walked
	inner := map[*ast.CallExpr]bool{} // the calls that run inside some unit
	wrapsHandlers := false            // a middleware here may put any handler inside its unit
	for _, u := range units {
		if u.nested {
			continue
		}
		x.eachUse(u.decl, wrapperDepth, func() {
			w := &walker{index: x, origins: map[*types.Var]origin{}, quiet: map[string]bool{}, calls: inner}
			for _, phase := range x.phases(u) {
				w.enter(phase, nil)
			}
			all = append(all, walked{u, w.found, x.retriesOf(u.options), x.joins(u)})
			wrapsHandlers = wrapsHandlers || slices.ContainsFunc(w.found, func(f finding) bool { return f.effect == callsNext })
		})
	}
	for _, u := range all {
		if u.retries >= retriesUnseen || u.mayNest && inner[u.call] {
			continue
		}
		for _, f := range u.found {
			// A unit that calls the next handler is a middleware's, and so the outermost.
			if f.effect == callsNext || !u.joins && (!u.mayNest || !wrapsHandlers) {
				result.add(f.pos, f.message(u.retries), u.retries == retriesByConfig)
			}
		}
	}
}

type finding struct {
	pos    token.Pos
	effect effect
	chain  []string
}

func (f finding) message(r retries) string {
	again, off := "a retry", "switch retries off with Options.Retry = &retry.Policy{MaxAttempts: 1}"
	if r == retriesOnReplica {
		again, off = "its second run, after a failure on the replica,", "drop Options.Replica and "+off
	}
	format := map[effect]string{
		callsNext:      "a unit's callback calls the next HTTP handler, which %s cannot run again: %s; start the unit in the handler, or %s",
		writesResponse: "a unit's callback writes the HTTP response, which %s would write again: %s; write it after the unit returns, or %s",
		readsBody:      "a unit's callback reads the request's body, which %s would find empty: %s; read it before the unit, or %s",
	}[f.effect]
	return fmt.Sprintf(format, again, strings.Join(f.chain, " -> "), off)
}
