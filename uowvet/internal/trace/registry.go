package trace

import (
	"slices"
	"strings"

	"github.com/pguow/pguow/uowvet/internal/ir"
)

// minRegistry is the number of implementations from which a map of them is a registry.
const minRegistry = 5

func (o *object) isMapEntry() bool {
	return o.kind == kindOutside && o.name == ir.Elements && strings.HasPrefix(o.parent.typ, "map[")
}

// pick traces a call on a registry's entry. Keys are not followed, and a caller often has only
// some of them, so a sort of fault that fewer than half of the entries have is unlikely.
func (r *run) pick(entries []alternative) []value {
	first, faulty := len(r.findings), map[bool]int{}
	for i, entry := range entries {
		entries[i].call = func() []value {
			before := len(r.findings)
			results := entry.call()
			for _, slow := range []bool{false, true} {
				if slices.ContainsFunc(r.findings[before:], func(f Finding) bool { return f.isSlow() == slow }) {
					faulty[slow]++
				}
			}
			return results
		}
	}
	results := r.fork(entries)
	for i := first; i < len(r.findings); i++ {
		f := &r.findings[i]
		f.Unlikely = f.Unlikely || 2*faulty[f.isSlow()] < len(entries)
	}
	return results
}
