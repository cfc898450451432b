package locks

import (
	"math/bits"
	"strconv"
	"strings"
)

// maxListedKeys is the most keys sent as one parameter each. The server keeps the plan of such
// a list, but plans an array anew on each run. Lists are padded to a power of two, so that
// a table needs few prepared statements.
const maxListedKeys = 16

// listed returns the padded length of the statement's list, or zero if it sends arrays.
func (s *Statement) listed() int {
	if s.table == advisory || len(s.entries) == 0 || len(s.entries) > maxListedKeys || s.mixed() {
		return 0
	}
	return 1 << bits.Len(uint(len(s.entries)-1))
}

// keyArgs returns the keys as arguments, and then more.
func (s *Statement) keyArgs(more ...any) (args []any) {
	if listed := s.listed(); listed > 0 {
		kinds := kindsOf(s.entries)
		args = make([]any, 0, listed*len(s.table.match)+len(more))
		for i := range listed {
			args = s.entries[min(i, len(s.entries)-1)].key.AppendArgs(args, &kinds)
		}
	} else {
		offset := int64(-1) // from an array's ordinal to an entry's index
		for _, entries := range s.lookups() {
			if args = appendArrays(args, entries); s.mixed() {
				args, offset = append(args, offset), offset+int64(len(entries))
			}
		}
	}
	return append(args, more...)
}

// Kinds is the way in which each column of some keys is sent.
type Kinds [maxKeyColumns]kind

// Cast returns what follows the placeholder of a column.
func (k *Kinds) Cast(column int) string { return k[column].cast() }

// Kinds returns the kinds of k alone.
func (k Key) Kinds() (kinds Kinds) {
	for column := 0; k != ""; column++ {
		var p part
		p, k = k.cut()
		kinds[column] = p.kind()
	}
	return kinds
}

// Admit turns each column in which key has another kind into text.
func (k *Kinds) Admit(key Key) {
	for column := 0; key != ""; column++ {
		var p part
		if p, key = key.cut(); k[column] != p.kind() {
			k[column] = kindText
		}
	}
}

func kindsOf(entries []entry) Kinds {
	kinds := entries[0].key.Kinds()
	for _, e := range entries[1:] {
		kinds.Admit(e.key)
	}
	return kinds
}

// AppendArgs appends an argument for each column.
func (k Key) AppendArgs(args []any, kinds *Kinds) []any {
	for column := 0; k != ""; column++ {
		var p part
		p, k = k.cut()
		args = append(args, p.arg(kinds[column]))
	}
	return args
}

var arrayEscaper = strings.NewReplacer(`\`, `\\`, `"`, `\"`)

// appendArrays appends an array literal for each column of one lookup's keys.
func appendArrays(args []any, entries []entry) []any {
	literals := make([][]byte, max(len(entries[0].via.match), 1))
	for _, e := range entries {
		for column, literal := range literals {
			var p part
			if p, e.key = e.key.cut(); p.kind() == kindInt {
				literals[column] = strconv.AppendInt(append(literal, ','), p.int(), 10)
			} else {
				literals[column] = append(append(append(literal, ',', '"'), arrayEscaper.Replace(p.text())...), '"')
			}
		}
	}
	for _, literal := range literals {
		literal[0] = '{'
		args = append(args, string(append(literal, '}')))
	}
	return args
}

// requiredArg names the keys that must have a row, in the way of the first result column.
func (s *Statement) requiredArg() any {
	var mask int64
	var indexes []int64
	listed := s.listed() > 0
	for i, e := range s.entries {
		if e.required && listed {
			mask |= 1 << i
		} else if e.required {
			indexes = append(indexes, int64(i))
		}
	}
	if listed {
		return mask
	}
	return indexes
}
