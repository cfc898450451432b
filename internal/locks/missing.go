package locks

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/pguow/pguow/internal/rowscan"
)

// NewMissing makes the public error for keys that have no row.
type NewMissing func(table string, keys []any, message string) error

// missing returns the error for the keys that need a row and have none, of the first lookup that has such keys.
func (s *Statement) missing() error {
	if s.table == advisory || !s.has(func(e entry) bool { return e.required && e.locked == 0 }) {
		return nil
	}
	var via *Table
	var keys []any
	var shown []string
	hidden, listed := false, make([]bool, len(s.entries))
	for _, r := range s.requests {
		if r.allowMissing || via != nil && via.lookup != r.table.lookup {
			continue
		}
		for i, key := range r.keys {
			if at := s.indexOf(r.table, key); s.entries[at].locked == 0 && !listed[at] {
				via, listed[at], hidden = r.table, true, hidden || s.entries[at].unlocked()
				if keys = append(keys, r.given.Index(i).Interface()); len(shown) < 10 {
					shown = append(shown, key.String())
				}
			}
		}
	}
	list := strings.Join(shown, ", ")
	if len(keys) > len(shown) {
		list += fmt.Sprintf(" and %d more", len(keys)-len(shown))
	}
	list += via.Narrowing()
	advice := "(use AllowMissing if that is expected)"
	if hidden {
		advice = "that this role may lock (row security policies let it read a row and not update it: a lock needs the UPDATE policy too)"
	}
	return via.missing(via.String(), keys, fmt.Sprintf("lockorder: %v has no row with %s %s %s", via, tuple(via.match), list, advice))
}

// missingIn is missing for the list in the error that an enforcement raised.
func (s *Statement) missingIn(text string) error {
	text = text[:len(text)-len(strings.TrimLeft(text, "0123456789,"))]
	hidden, list, _ := strings.Cut(text, ",")
	for i := range s.entries {
		s.entries[i].locked = 1
	}
	least, most := s.answerRange()
	for item := range strings.SplitSeq(list, ",") {
		first, err := strconv.ParseInt(item, 10, 64)
		if err != nil || first < least || first > most {
			return s.failed(rowscan.ErrGarbled)
		}
		for _, i := range s.appendAnswered(nil, first) {
			if s.entries[i].locked = 0; hidden == "1" {
				s.entries[i].visible = 1
			}
		}
	}
	if err := s.missing(); err != nil {
		return err
	}
	return s.failed(rowscan.ErrGarbled)
}
