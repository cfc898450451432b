package locks

import (
	"fmt"
	"reflect"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"unicode"

	"github.com/pguow/pguow/internal/rowscan"
)

// rowType is what Into reads into. It knows nothing of any table, so it is right for every tenant.
type rowType struct {
	typ       reflect.Type
	fields    []rowscan.Field // none for a map
	selection selection

	// lackedColumn is set once some table had no column for a field. From then on the check of
	// the names travels with the lock. It only saves a round trip.
	lackedColumn atomic.Bool
}

// selection is the columns that a statement fetches.
type selection struct {
	all     bool
	columns string // each followed by a NUL
}

func (s selection) names() []string {
	return strings.FieldsFunc(s.columns, func(r rune) bool { return r == 0 })
}

var rowTypes sync.Map // the type of a destination to its *rowType

// A field with one of these names stays zero: no table has such a column, yet the name would resolve.
var reservedNames = []string{"tableoid", "xmin", "cmin", "xmax", "cmax", "ctid", "pguow_key", "pguow_row"}

func rowTypeOf(destination reflect.Type) *rowType {
	if known, ok := rowTypes.Load(destination); ok {
		return known.(*rowType)
	}
	t := &rowType{typ: rowscan.Pointee(rowOf(destination))}
	if t.selection.all = t.typ.Kind() == reflect.Map; !t.selection.all {
		t.fields = rowscan.Fields(t.typ)
		for _, column := range rowscan.Columns(t.typ) {
			if CheckName(column) == nil && !slices.Contains(reservedNames, column) {
				t.selection.columns += column + "\x00"
			}
		}
	}
	known, _ := rowTypes.LoadOrStore(destination, t)
	return known.(*rowType)
}

// selection returns the columns that any of the statement's destinations wants.
func (s *Statement) selection() (union selection) {
	for _, r := range s.requests {
		if !r.reads() {
			continue
		}
		switch wanted := rowTypeOf(r.into.Type()).selection; {
		case wanted.all:
			return wanted
		case union.columns == "" || union == wanted:
			union = wanted
		default:
			names := append(union.names(), wanted.names()...)
			slices.Sort(names)
			union.columns = strings.Join(slices.Compact(names), "\x00") + "\x00"
		}
	}
	return union
}

// checkSpelling refuses a field that has no column, if a column that has no field resembles it.
func (t *rowType) checkSpelling(columns []string) error {
	matched := len(t.fields) == 0 && t.selection.all
	for _, f := range t.fields {
		if slices.Contains(columns, f.Column) {
			matched = true
			continue
		}
		for _, column := range columns {
			if resemble(f.Column, column) && !slices.ContainsFunc(t.fields, func(f rowscan.Field) bool { return f.Column == column }) {
				return fmt.Errorf("the field %s of %v, the target of Into, maps to %q and would stay zero: tag it `db:%q` to read that column, or `db:\"-\"`",
					t.typ.FieldByIndex(f.Index).Name, t.typ, f.Column, column)
			}
		}
	}
	if !matched && !slices.ContainsFunc(t.selection.names(), func(name string) bool { return slices.Contains(columns, name) }) {
		return fmt.Errorf("no field of %v, the target of Into, matches a column: export the fields, or name their columns in db tags", t.typ)
	}
	return nil
}

// resemble reports whether two names have the same letters and digits.
func resemble(a, b string) bool {
	plain := func(r rune) rune {
		if unicode.IsLetter(r) || unicode.IsDigit(r) {
			return r
		}
		return -1
	}
	return strings.EqualFold(strings.Map(plain, a), strings.Map(plain, b))
}
