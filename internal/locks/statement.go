package locks

import (
	"slices"
	"strings"

	"github.com/pguow/pguow/internal/citus"
)

// Statement locks the keys of one table.
type Statement struct {
	table     *Table // the lookup of the first entry
	mode      Mode
	whenTaken reaction
	entries   []entry // sorted, distinct; none if it only touches the table
	requests  []Request

	enforce bool // the server raises an error where Finish would return one
	hopeful bool // or else ErrUnsure
	looks   bool // a look follows the lock
	names   bool // so does a check of the names of Into's fields

	lacksColumn bool // a field of Into had no column
	policies    bool // the look found that row security may apply

	server    *citus.Server
	onWorkers bool // Citus sends its statements to another server
	spread    citus.Table
	route     *route // nil unless it is sharded
}

// reaction is what a statement does about a lock that is taken.
type reaction uint8

const (
	wait    reaction = iota
	restart          // failure.ErrBusy
	refuse           // ErrLocked
	skip             // pass over it
)

// entry is one key of one lookup, and what became of it.
type entry struct {
	via      *Table
	key      Key
	locked   int32 // rows that the statement locked
	visible  int32 // rows that the look saw afterwards
	required bool
}

// mayHold reports whether a row may be locked for e. The server keeps its lock on a row that
// stopped matching during the wait, though it does not return it.
func (e entry) mayHold() bool { return e.locked > 0 || e.via.by || e.via.where != "" }

func (e entry) unlocked() bool { return e.visible > e.locked }

func compareEntries(a, b entry) int {
	if a.via.lookup != b.via.lookup {
		return strings.Compare(a.via.lookup.Value(), b.via.lookup.Value())
	}
	return strings.Compare(string(a.key), string(b.key))
}

func entriesOf(requests []Request) []entry {
	count := 0
	for _, r := range requests {
		count += len(r.taken())
	}
	entries := make([]entry, 0, count)
	for _, r := range requests {
		for _, key := range r.taken() {
			entries = append(entries, entry{via: r.table, key: key, required: !r.allowMissing})
		}
	}
	slices.SortFunc(entries, compareEntries)
	distinct := entries[:0]
	for _, e := range entries {
		if last := len(distinct) - 1; last >= 0 && compareEntries(distinct[last], e) == 0 {
			distinct[last].required = distinct[last].required || e.required
		} else {
			distinct = append(distinct, e)
		}
	}
	return distinct
}

func (s *Statement) indexOf(via *Table, key Key) int {
	i, _ := slices.BinarySearchFunc(s.entries, entry{via: via, key: key}, compareEntries)
	return i
}

// mixed reports whether the statement has several lookups.
func (s *Statement) mixed() bool { return s.table.lookup != s.entries[len(s.entries)-1].via.lookup }

// lookups splits the entries by lookup.
func (s *Statement) lookups() (groups [][]entry) {
	start := 0
	for i := range s.entries {
		if i+1 == len(s.entries) || s.entries[i+1].via.lookup != s.entries[i].via.lookup {
			groups, start = append(groups, s.entries[start:i+1]), i+1
		}
	}
	return groups
}

func (s *Statement) has(test func(entry) bool) bool { return slices.ContainsFunc(s.entries, test) }

// checkNames adds the steps that look into a field with no column. A condition that names the same
// missing column reads it as NULL in the lock, and fails as it should in the look.
func (s *Statement) checkNames() {
	s.names = true
	s.looks = s.looks || s.has(func(e entry) bool { return e.via.where != "" })
}
