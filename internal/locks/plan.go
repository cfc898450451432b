package locks

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
)

// The most distinct keys that one transaction may lock. Advisory locks fill a table that
// all sessions share, of about 6,400 entries by default.
const (
	maxRowKeys      = 1_000_000
	maxAdvisoryKeys = 1_000
)

// Plan is the statements that take a set of locks, in the lock order: one for each table, and
// behind it one for the table's NoWait locks. Send its Steps, then call Finish. It serves once.
type Plan []Statement

// NewPlan checks requests, merges them and orders them. It empties their destinations.
func NewPlan(requests []Request) (Plan, error) {
	for _, r := range requests {
		if err := r.Err(); err != nil {
			return nil, err
		}
	}
	if !slices.IsSortedFunc(requests, compareRequests) {
		requests = slices.Clone(requests)
		slices.SortStableFunc(requests, compareRequests)
	}
	if err := checkSharedDestinations(requests); err != nil {
		return nil, err
	}
	emptyDestinations(requests)
	var plan Plan
	var unqualified *Table
	for len(requests) > 0 {
		table, n := requests[0].table, 1
		for ; n < len(requests) && compareNames(table, requests[n].table) == 0; n++ {
			if err := agree(table, requests[n].table); err != nil {
				return nil, err
			}
		}
		if table.schema == "" {
			unqualified = table
		} else if table.schema == "public" && unqualified != nil && unqualified.name == table.name {
			return nil, fmt.Errorf("lockorder: one set names both %v and %v, which would lock one table twice: spell it one way", unqualified, table)
		}
		plan, requests = plan.appendTable(requests[:n]), requests[n:]
	}
	slices.SortStableFunc(plan, func(a, b Statement) int { return compareTables(a.table, b.table) })
	var total tally
	for i := range plan {
		total.add(plan[i].table, len(plan[i].entries))
	}
	return plan, total.check()
}

// compareRequests puts a table's NoWait locks last: they cannot wait out of order,
// but nothing of their table may be waited for once they are held.
func compareRequests(a, b Request) int {
	last := func(r Request) int {
		if r.noWait {
			return 1
		}
		return 0
	}
	return cmp.Or(compareNames(a.table, b.table), last(a)-last(b))
}

func (p Plan) appendTable(requests []Request) Plan {
	var mode Mode
	waiting := 0
	for _, r := range requests {
		if len(r.taken()) > 0 {
			mode = max(mode, r.mode)
		}
		if !r.noWait {
			waiting++
		}
	}
	return p.appendStatement(requests[:waiting], mode, wait).appendStatement(requests[waiting:], mode, refuse)
}

func (p Plan) appendStatement(requests []Request, mode Mode, whenTaken reaction) Plan {
	entries := entriesOf(requests)
	if len(entries) == 0 {
		return p
	}
	s := Statement{table: entries[0].via, mode: mode, whenTaken: whenTaken, entries: entries, requests: requests}
	for _, e := range entries {
		// A key that must have a row and has one needs no second look. Nothing shows that By found all.
		s.looks = s.looks || s.table != advisory && (!e.required || e.via.by)
	}
	for _, r := range requests {
		if r.reads() && rowTypeOf(r.into.Type()).lackedColumn.Load() {
			s.checkNames()
		}
	}
	return append(p, s)
}

// HasAdvisory reports whether the plan takes an advisory lock.
func (p Plan) HasAdvisory() bool { return len(p) > 0 && p[0].table == advisory }

// HasRows reports whether the plan takes a row lock.
func (p Plan) HasRows() bool { return len(p) > 0 && p[len(p)-1].table != advisory }

// Enforce makes the server do the work of Finish, and fail where that would, for a pipeline
// that commits before the client has seen any answer.
func (p Plan) Enforce(requests []Request) error {
	if slices.ContainsFunc(requests, func(r Request) bool { return r.into.IsValid() }) {
		return errors.New("nothing could use the rows of Into before the writes: drop Into, or use Do")
	}
	for i := range p {
		p[i].enforce = true
	}
	return nil
}

// ErrUnsure is a key that a hopeful plan did not lock. Its row may be missing, or may have come during the wait.
var ErrUnsure = errors.New("a key was not locked at the first go")

// Hope saves a plan that is enforced a statement for each table whose keys must all have a row, but may end in [ErrUnsure].
func (p Plan) Hope() {
	for i := range p {
		p[i].hopeful = true
	}
}

// Try makes the plan pass over what is taken, which Finish then reports as a [*TakenError].
// NoWait locks stay as they are. It does not go with Enforce.
func (p Plan) Try() {
	for i := range p {
		if p[i].whenTaken != refuse {
			p[i].whenTaken = skip
		}
	}
}

// ErrAdvisoryIsolation refuses an advisory lock that would protect nothing.
var ErrAdvisoryIsolation = errors.New("lockorder: an advisory lock needs READ COMMITTED isolation: " +
	"at a stricter level the snapshot is taken before the lock is granted, so the waiter would not see what the holder wrote")

type tally struct{ rows, advisory int }

func (t *tally) add(table *Table, keys int) {
	if table == advisory {
		t.advisory += keys
	} else {
		t.rows += keys
	}
}

func (t tally) check() error {
	switch {
	case t.rows > maxRowKeys:
		return fmt.Errorf("lockorder: %d row keys exceed the limit of 1,000,000 in one transaction: split the work with Batches", t.rows)
	case t.advisory > maxAdvisoryKeys:
		return fmt.Errorf("lockorder: %d advisory keys exceed the limit of 1,000 in one transaction: lock a coarser key, or split the work", t.advisory)
	}
	return nil
}
