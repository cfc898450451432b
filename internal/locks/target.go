package locks

import (
	"cmp"
	"fmt"
	"iter"
	"slices"
	"strings"
	"unique"
)

// Target is one key of one lookup of one table, in the mode in which its plan takes it.
type Target struct {
	via  *Table
	key  Key // empty for the table as a whole
	mode Mode
}

// TargetID is equal for targets of equal name, lookup, key and mode, however they were declared.
type TargetID struct {
	lookup unique.Handle[string]
	key    Key
	mode   Mode
}

func (s *Statement) target(e entry) Target { return Target{e.via, e.key, s.mode} }

// ID identifies t.
func (t Target) ID() TargetID {
	if t.key == "" {
		return TargetID{lookup: t.via.whole}
	}
	return TargetID{t.via.lookup, t.key, t.mode}
}

// Table returns the name to show.
func (t Target) Table() string { return t.via.String() }

// Exclusive reports whether two transactions that want t must take turns.
func (t Target) Exclusive() bool { return t.mode >= NoKeyUpdate }

// Whole returns the target that stands for t's table.
func (t Target) Whole() Target { return Target{via: t.via} }

// Targets returns all but the NoWait targets, by table in lock order and then in a fixed order.
// After Finish, the second value says whether a target is locked.
func (p Plan) Targets() iter.Seq2[Target, bool] {
	return func(yield func(Target, bool) bool) {
		for i := range p {
			s := &p[i]
			for _, e := range s.entries {
				if s.whenTaken != refuse && !yield(s.target(e), e.locked > 0) {
					return
				}
			}
		}
	}
}

// Probe returns a plan whose Steps try each target in its own mode, and keep those that are free
// until the transaction ends. It needs no Finish: ask Taken. A Whole target waits for its table's lock.
func Probe(targets []Target) Plan {
	targets = slices.Clone(targets)
	group := func(a, b Target) int {
		return cmp.Or(strings.Compare(a.ID().lookup.Value(), b.ID().lookup.Value()), cmp.Compare(a.mode, b.mode))
	}
	slices.SortFunc(targets, func(a, b Target) int { return cmp.Or(group(a, b), cmp.Compare(a.key, b.key)) })
	targets = slices.CompactFunc(targets, func(a, b Target) bool { return a.ID() == b.ID() })
	var plan Plan
	for i, t := range targets {
		if t.via == advisory && t.key == "" {
			continue
		}
		if i == 0 || group(targets[i-1], t) != 0 {
			plan = append(plan, Statement{table: t.via, mode: t.mode, whenTaken: skip, looks: true})
		}
		if s := &plan[len(plan)-1]; t.key != "" {
			s.entries = append(s.entries, entry{via: t.via, key: t.key})
		}
	}
	slices.SortStableFunc(plan, func(a, b Statement) int { return compareTables(a.table, b.table) })
	return plan
}

// Taken returns the targets that a Probe passed over. A row that a policy lets the role read and
// not lock looks the same: only a plan that waits tells them apart.
func (p Plan) Taken() (taken []Target) {
	for i := range p {
		s := &p[i]
		for _, e := range s.entries {
			if s.whenTaken == skip && e.unlocked() {
				taken = append(taken, s.target(e))
			}
		}
	}
	return taken
}

// TakenError lists what a plan passed over after Try.
type TakenError struct{ Targets []Target }

func (e *TakenError) Error() string {
	return fmt.Sprintf("%d of the declared locks are held by other transactions", len(e.Targets))
}

// Tables returns the Whole target of each table that the plan locks.
func (p Plan) Tables() iter.Seq[Target] {
	return func(yield func(Target) bool) {
		for i := range p {
			if !yield(Target{via: p[i].table}) {
				return
			}
		}
	}
}

// Table returns the name to show of r's table.
func (r Request) Table() string { return cmp.Or(r.table, undeclared).String() }
