package explore

import (
	"cmp"
	"slices"
)

// findings holds the shortest finding of each cause.
type findings struct {
	shortest []Finding
	awaited  map[waiter]string // what each statement was seen to wait for, where a lock showed it
}

// add reports whether the cause is new.
func (all *findings) add(f Finding) bool {
	for _, e := range f.problem.edges {
		if all.awaited == nil {
			all.awaited = map[waiter]string{}
		}
		if e.lock != rowOrKey {
			all.awaited[e.waiter] = e.lock
		}
	}
	i := slices.IndexFunc(all.shortest, func(old Finding) bool { return old.Kind == f.Kind && slices.Equal(old.problem.cause, f.problem.cause) })
	switch {
	case i < 0:
		all.shortest = append(all.shortest, f)
	case f.shorterThan(all.shortest[i]):
		all.shortest[i] = f
	}
	return i < 0
}

func (f Finding) shorterThan(other Finding) bool {
	return cmp.Or(f.steps-other.steps, f.switches-other.switches) < 0
}

// distinct leaves out a deadlock that is another one with a bystander, who is queued in it or ahead of it.
func (all *findings) distinct() []Finding {
	return slices.DeleteFunc(slices.Clone(all.shortest), func(f Finding) bool {
		cause := all.causeBehindBystander(f)
		return slices.ContainsFunc(all.shortest, func(plain Finding) bool {
			within := !slices.ContainsFunc(plain.problem.cause, func(part string) bool { return !slices.Contains(cause, part) })
			smaller := 0 < plain.problem.size && plain.problem.size < f.problem.size
			clearer := plain.problem.size == f.problem.size && slices.Equal(plain.problem.cause, cause) && !slices.Equal(cause, f.problem.cause)
			return within && smaller || clearer
		})
	})
}

// causeBehindBystander names the tables that a third actor has hidden. Once the row's first holder
// has changed it and committed, those who queued for it wait with no lock on the row.
func (all *findings) causeBehindBystander(f Finding) (cause []string) {
	if f.cast.count() <= 2 || f.problem.edges == nil {
		return f.problem.cause
	}
	for _, e := range f.problem.edges {
		if e.lock == rowOrKey {
			e.lock = cmp.Or(all.awaited[e.waiter], e.lock)
		}
		cause = append(cause, e.transaction, e.lock)
	}
	return slices.Compact(slices.Sorted(slices.Values(cause)))
}
