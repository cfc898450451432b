// Package optimistic guards rows with a version column: a write succeeds only if the row
// is still at the version that was read, and adds one to it.
//
// It works on a pool, a connection, a pgx.Tx and a uow.Tx. In a unit of work its row locks
// follow the rule of Tx.Lock, at no extra round trip. Outside a transaction, a write that gets
// no answer is retry.ErrCommitUnknown. The caller's row is never changed.
//
// Zero is an ordinary version, and NULL an error. Every other writer of the table must raise
// the version too, or its change can be overwritten.
package optimistic

import (
	"cmp"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"sync/atomic"

	"github.com/georgysavva/scany/v2/pgxscan"

	"github.com/pguow/pguow/internal/locks"
	"github.com/pguow/pguow/internal/rowscan"
	"github.com/pguow/pguow/lockorder"
)

// Table is a table whose rows are Ts, with keys of type K. It is safe for concurrent use;
// declare it once, in a package variable. A mistake in it is reported by each call.
type Table[T, K any] struct{ m *mapping }

// NewTable maps the struct T to t as scany does. T has a field for each key column and an
// integer for the column "version". The table may have more columns; a field that has
// no column must be tagged `db:"-"`.
func NewTable[T, K any](t lockorder.Table[K]) Table[T, K] {
	return Table[T, K]{newMapping(locks.TableOf(t), reflect.TypeFor[T](), reflect.TypeFor[K](), "version")}
}

// WithVersion returns the table with another version column.
func (t Table[T, K]) WithVersion(column string) Table[T, K] {
	if t.m == nil {
		return t
	}
	return Table[T, K]{newMapping(t.m.table, reflect.TypeFor[T](), reflect.TypeFor[K](), column)}
}

func (t Table[T, K]) check(q pgxscan.Querier) error {
	switch {
	case t.m == nil:
		return errors.New("optimistic: a zero Table: make it with NewTable")
	case t.m.err == nil && q == nil:
		return errors.New("optimistic: the querier is nil: pass a pool or a transaction")
	}
	return t.m.err
}

// mapping ties a struct to a table.
type mapping struct {
	table    *locks.Table
	fields   []rowscan.Field // all that have a column
	key      []rowscan.Field
	version  rowscan.Field
	data     []rowscan.Field // neither key nor version
	selected string          // the columns of fields, as SQL
	err      error

	generated atomic.Pointer[[]string] // columns that the server computes, once known
}

func newMapping(table *locks.Table, row, key reflect.Type, version string) *mapping {
	m := &mapping{table: table, err: table.Err()}
	if m.err == nil {
		if err := m.bind(row, key, version); err != nil {
			m.err = fmt.Errorf("optimistic: %v as %v: %w", table, row, err)
		}
	}
	return m
}

func (m *mapping) bind(row, key reflect.Type, version string) (err error) {
	if row.Kind() != reflect.Struct {
		return errors.New("the row type must be a struct")
	}
	if err := cmp.Or(rowscan.Check(row), locks.CheckName(version)); err != nil {
		return err
	}
	m.fields = rowscan.Fields(row)
	if m.version, err = m.field(version); err != nil {
		return fmt.Errorf("%w, or name the version column in WithVersion", err)
	}
	if v := reflect.Zero(m.version.Type); !v.CanInt() && !v.CanUint() || slices.Contains(m.table.Columns(), version) {
		return fmt.Errorf("the version %q must be an integer that is no part of the key, and is a %v", version, m.version.Type)
	}
	for i, column := range m.table.Columns() {
		f, err := m.field(column)
		if err != nil {
			return err
		}
		if want := m.table.KeyColumn(reflect.New(key).Elem(), i).Type(); !fits(f.Type, want) {
			return fmt.Errorf("the field for the key column %q is a %v, but the key has a %v: give both one type", column, f.Type, want)
		}
		m.key = append(m.key, f)
	}
	var selected []string
	for _, f := range m.fields {
		if err := locks.CheckName(f.Column); err != nil {
			return fmt.Errorf("column %q: %w", f.Column, err)
		}
		selected = append(selected, column(f))
		if f.Column != version && !slices.Contains(m.table.Columns(), f.Column) {
			m.data = append(m.data, f)
		}
	}
	m.selected = strings.Join(selected, ", ")
	return nil
}

// fits reports whether every value of one type converts to the other unchanged.
func fits(from, to reflect.Type) bool {
	if reflect.Zero(from).CanInt() && reflect.Zero(to).CanInt() {
		return from.Size() <= to.Size()
	}
	return from.AssignableTo(to) || from.Kind() == to.Kind() && from.ConvertibleTo(to)
}

func (m *mapping) field(column string) (rowscan.Field, error) {
	i := slices.IndexFunc(m.fields, func(f rowscan.Field) bool { return f.Column == column })
	if i < 0 {
		return rowscan.Field{}, fmt.Errorf("no field maps to the column %q: export one, with a db tag if its name differs", column)
	}
	return m.fields[i], nil
}

// valueOf returns a field of row. Behind a nil embedded pointer it is zero.
func valueOf(row reflect.Value, f rowscan.Field) reflect.Value {
	value, err := row.FieldByIndexErr(f.Index)
	if err != nil {
		return reflect.Zero(f.Type)
	}
	return value
}

func (m *mapping) versionOf(row reflect.Value) int64 {
	return valueOf(row, m.version).Convert(reflect.TypeFor[int64]()).Int()
}

// target is rows that a statement expects to find.
type target struct {
	keys     reflect.Value // a []K
	versions []int64
	lock     locks.Request
}

func (t Table[T, K]) target(mode locks.Mode, rows ...T) (target, error) {
	keys, versions := reflect.ValueOf(make([]K, len(rows))), make([]int64, len(rows))
	for i := range rows {
		row := reflect.ValueOf(&rows[i]).Elem()
		for c, f := range t.m.key {
			part := t.m.table.KeyColumn(keys.Index(i), c)
			part.Set(valueOf(row, f).Convert(part.Type()))
		}
		versions[i] = t.m.versionOf(row)
	}
	lock := t.m.table.Lock(mode, keys)
	return target{keys, versions, lock}, lock.Err()
}

// adopt returns row with its columns taken from stored. Other fields keep their values.
func (t Table[T, K]) adopt(row, stored T) T {
	for _, f := range t.m.fields {
		to, from := reflect.ValueOf(&row).Elem(), reflect.ValueOf(&stored).Elem()
		for _, i := range f.Index {
			if to.Kind() == reflect.Pointer { // embedded, and what it points to is still the caller's
				own := reflect.New(to.Type().Elem())
				if !to.IsNil() {
					own.Elem().Set(to.Elem())
				}
				to.Set(own)
				to, from = own.Elem(), from.Elem()
			}
			to, from = to.Field(i), from.Field(i)
		}
		to.Set(from)
	}
	return row
}
