package locks

import (
	"bytes"
	"fmt"
	"reflect"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/rowscan"
)

// filler hands each locked row to the destinations that asked for its key.
type filler struct {
	statement    *Statement
	destinations []destination
	wishes       [][]wish // by entry; nil if one destination wants all, under no key
	single       [1]destination

	ours     int    // the columns that come before the table's
	row      int    // counts distinct rows: arrays repeat one for each entry that it answers
	identity []byte // of the previous row
}

// wish is a destination's claim to the rows of an entry.
type wish struct {
	destination int
	key         reflect.Value // in a map
}

type destination struct {
	into    reflect.Value
	scanner rowscan.Scanner
	rows    pgx.Rows // that scanner reads; each stop of a route has its own
	lastRow int
	value   reflect.Value // of lastRow
	rowOf   map[any]int   // for a map: the row under each key
}

func (s *Statement) newFiller() *filler {
	if !slices.ContainsFunc(s.requests, Request.reads) {
		return nil
	}
	f := &filler{statement: s, ours: 1}
	if s.route == nil && s.listed() == 0 && s.selection() != (selection{}) {
		f.ours++
	}
	if into := s.requests[0].into; len(s.requests) == 1 && into.Kind() != reflect.Map {
		if into.Kind() == reflect.Slice {
			into.Grow(len(s.entries))
		}
		f.single[0].into, f.destinations = into, f.single[:]
		return f
	}
	f.wishes = make([][]wish, len(s.entries))
	indexes := make(map[address]int)
	for _, r := range s.requests {
		if !r.reads() {
			continue
		}
		d, known := indexes[addressOf(r.into)]
		if !known {
			d = len(f.destinations)
			indexes[addressOf(r.into)] = d
			f.destinations = append(f.destinations, destination{into: r.into})
		}
		for k, key := range r.keys {
			i := s.indexOf(r.table, key)
			f.wishes[i] = append(f.wishes[i], wish{d, r.given.Index(k)})
		}
	}
	return f
}

func (f *filler) add(rows pgx.Rows, answered []int) error {
	if err := rowscan.CheckWidth(rows, f.ours); err != nil {
		return err
	}
	if f.ours == 1 {
		f.row++
	} else if identity := rows.RawValues()[1]; f.row == 0 || !bytes.Equal(identity, f.identity) {
		f.row, f.identity = f.row+1, append(f.identity[:0], identity...)
	}
	if f.wishes == nil {
		return f.grant(rows, wish{})
	}
	for _, i := range answered {
		for _, w := range f.wishes[i] {
			if err := f.grant(rows, w); err != nil {
				return err
			}
		}
	}
	return nil
}

func (f *filler) grant(rows pgx.Rows, w wish) error {
	d := &f.destinations[w.destination]
	if d.rows != rows {
		d.rows = rows
		d.scanner.Reset(rows, f.ours)
		f.noteLackingColumns(d)
	}
	if d.lastRow < f.row {
		if err := d.scanNext(); err != nil {
			return err
		}
		d.lastRow = f.row
	}
	if d.into.Kind() != reflect.Map {
		return nil
	}
	if d.rowOf == nil {
		d.rowOf = make(map[any]int)
	}
	key := w.key.Interface()
	if row, filled := d.rowOf[key]; filled && row != f.row {
		return d.errSeveralRows()
	}
	d.rowOf[key] = f.row
	d.into.SetMapIndex(w.key, d.value)
	return nil
}

func (f *filler) noteLackingColumns(d *destination) {
	t := rowTypeOf(d.into.Type())
	lacking := func(field rowscan.Field) bool { return !d.scanner.Has(field.Column) }
	if !t.selection.all && (len(t.fields) == 0 || slices.ContainsFunc(t.fields, lacking)) {
		f.statement.lacksColumn = true
		t.lackedColumn.Store(true)
	}
}

// scanNext makes room for a row, and reads the current one into it.
func (d *destination) scanNext() error {
	switch kind := d.into.Kind(); {
	case kind == reflect.Slice:
		n := d.into.Len()
		d.into.Grow(1)
		d.into.SetLen(n + 1)
		d.value = d.into.Index(n)
	case kind == reflect.Map:
		d.value = reflect.New(d.into.Type().Elem()).Elem()
	case d.lastRow != 0:
		return d.errSeveralRows()
	default:
		d.value = d.into
	}
	if d.value.Kind() == reflect.Pointer {
		d.value.Set(reflect.New(d.value.Type().Elem()))
		return d.scanner.Scan(d.value.Interface())
	}
	return d.scanner.Scan(d.value.Addr().Interface())
}

func (d *destination) errSeveralRows() error {
	return fmt.Errorf("one key has several rows, and Into(*%v) has room for one: pass a slice", d.into.Type())
}
