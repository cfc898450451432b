package locks

import "unique"

// Held tracks what a transaction has locked, to decide whether it may wait for more.
// It may forget that a lock is held, which costs at worst a restart, but never where it sorts.
// The zero value holds nothing.
type Held struct {
	unindexed Plan // the declared locks: most transactions never ask about them
	modes     map[heldKey]Mode
	undo      []change
	count     tally
	last      position
}

type heldKey struct {
	rows unique.Handle[string] // the table; for By, the lookup
	key  Key
}

type change struct {
	key    heldKey
	before Mode
}

// position is the greatest lock held.
type position struct {
	table *Table
	key   Key
	vague bool // the table's held keys have no greatest that Go can prove
}

// Declare records the locks that opened the transaction.
func (h *Held) Declare(plan Plan) { h.unindexed = plan }

func (h *Held) index() {
	plan := h.unindexed
	h.unindexed = nil
	h.Record(plan)
}

// Schedule makes each statement of plan that could wait out of order fail instead of waiting.
func (h *Held) Schedule(plan Plan) error {
	h.index()
	count := h.count
	for i := range plan {
		s := &plan[i]
		for _, e := range s.entries {
			mode := h.modes[e.heldKey()]
			if mode == 0 {
				count.add(s.table, 1)
			}
			if s.whenTaken == wait && !h.mayWait(e, mode, s.mode) {
				s.whenTaken = restart
			}
		}
	}
	return count.check()
}

func (h *Held) mayWait(e entry, held, wanted Mode) bool {
	switch {
	case e.via.by: // other rows may match by now, anywhere in the table
		return h.last.precedesTable(e.via)
	case held != 0:
		return held >= wanted
	}
	return h.last.precedes(e.via, e.key)
}

// Expect is Schedule for the one table that a statement of the caller's is about to lock.
// If that one must not be left to wait, it returns a plan that goes first. It needs no Finish.
func (h *Held) Expect(plan Plan) (Plan, error) {
	if err := h.Schedule(plan); err != nil || len(plan) == 0 {
		return nil, err
	}
	for _, e := range plan[0].entries {
		h.last.advance(e)
	}
	if plan[0].whenTaken == wait {
		return nil, nil
	}
	return plan, nil
}

// Record adds the rows that plan locked. Call it after Finish, also if that reports a missing row.
func (h *Held) Record(plan Plan) {
	for i := range plan {
		s := &plan[i]
		for _, e := range s.entries {
			if e.mayHold() {
				h.last.advance(e)
			}
			key := e.heldKey()
			before := h.modes[key]
			if e.locked == 0 || before >= s.mode {
				continue
			}
			if before == 0 {
				h.count.add(s.table, 1)
			}
			if h.modes == nil {
				h.modes = make(map[heldKey]Mode)
			}
			h.modes[key] = s.mode
			h.undo = append(h.undo, change{key, before})
		}
	}
}

func (e entry) heldKey() heldKey {
	if e.via.by {
		return heldKey{e.via.lookup, e.key}
	}
	return heldKey{e.via.whole, e.key}
}

// Savepoint returns the function that forgets the locks which a rollback to this point releases.
func (h *Held) Savepoint() (rolledBack func()) {
	h.index()
	mark, count, last := len(h.undo), h.count, h.last
	return func() {
		for i := len(h.undo) - 1; i >= mark; i-- {
			h.modes[h.undo[i].key] = h.undo[i].before
		}
		h.undo, h.count, h.last = h.undo[:mark], count, last
	}
}

// precedesTable reports whether p sorts before every row of table.
func (p position) precedesTable(table *Table) bool {
	if p.table == nil {
		return true
	}
	maybeSameTable := p.table.name == table.name && p.table.schema == ""
	return compareTables(p.table, table) < 0 && !maybeSameTable
}

func (p position) precedes(table *Table, key Key) bool {
	if p.table == nil || compareTables(p.table, table) != 0 {
		return p.precedesTable(table)
	}
	if p.vague {
		return false
	}
	order, proven := provenOrder(p.key, key)
	return proven && order < 0
}

func (p *position) advance(e entry) {
	switch table := e.via; {
	case p.table == nil || compareTables(p.table, table) < 0:
		*p = position{table: table, key: e.key, vague: table.by || !p.precedesTable(table)}
	case compareTables(p.table, table) > 0:
		p.vague = p.vague || p.table.name == table.name && table.schema == "" // perhaps the same table by its bare name
	case p.vague || table.by:
		p.vague = true
	default:
		order, proven := provenOrder(p.key, e.key)
		if p.vague = !proven; order < 0 {
			p.key = e.key
		}
	}
}
