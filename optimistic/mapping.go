package optimistic

import (
	"cmp"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"sync/atomic"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/locks"
	"github.com/pguow/pguow/internal/rowscan"
	"github.com/pguow/pguow/internal/sqlcache"
)

// mapping ties a struct to a table.
type mapping struct {
	table   *locks.Table
	fields  []rowscan.Field // all that have a column
	key     []rowscan.Field
	version rowscan.Field
	touched []string        // columns that each update sets to now()
	data    []rowscan.Field // neither key, version nor touched
	err     error

	generated atomic.Pointer[[]string] // columns that the server computes, once known
	texts     sqlcache.Cache[shape]
}

func newMapping(table *locks.Table, row, key reflect.Type, version string, touched []string) *mapping {
	m := &mapping{table: table, version: rowscan.Field{Column: version}, touched: touched, err: table.Err()}
	if m.err == nil {
		if err := m.bind(row, key); err != nil {
			m.err = fmt.Errorf("optimistic: %v as %v: %w", table, row, err)
		}
	}
	return m
}

func (m *mapping) bind(row, key reflect.Type) error {
	switch {
	case m.table.HasBy():
		return errors.New("a version belongs to one row, and By may find several: pass the table that NewTable declared by its key")
	case row.Kind() != reflect.Struct:
		return errors.New("the row type must be a struct")
	}
	if err := cmp.Or(rowscan.Check(row), locks.CheckName(m.version.Column)); err != nil {
		return err
	}
	m.fields = rowscan.Fields(row)
	return cmp.Or(m.bindVersion(), m.bindKey(key), m.bindData())
}

func (m *mapping) bindVersion() error {
	version, err := m.field(m.version.Column)
	if err != nil {
		return fmt.Errorf("%w, or name the version column in WithVersion", err)
	}
	if v := reflect.Zero(version.Type); !v.CanInt() && !v.CanUint() || slices.Contains(m.table.Columns(), version.Column) {
		return fmt.Errorf("the version %q must be an integer that is no part of the key, and is a %v", version.Column, version.Type)
	}
	m.version = version
	return nil
}

func (m *mapping) bindKey(key reflect.Type) error {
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
	return nil
}

func (m *mapping) bindData() error {
	if len(m.fields) > maxColumns {
		return fmt.Errorf("it has %d fields, and a table at most 1,600 columns", len(m.fields))
	}
	identifies := func(column string) bool {
		return column == m.version.Column || slices.Contains(m.table.Columns(), column)
	}
	for _, column := range m.touched {
		if err := locks.CheckName(column); err != nil {
			return fmt.Errorf("WithTouch: column %q: %w", column, err)
		}
		if identifies(column) {
			return fmt.Errorf("WithTouch: %q is the version or part of the key: name a column such as updated_at", column)
		}
	}
	for _, f := range m.fields {
		if err := locks.CheckName(f.Column); err != nil {
			return fmt.Errorf("column %q: %w", f.Column, err)
		}
		if !identifies(f.Column) && !slices.Contains(m.touched, f.Column) {
			m.data = append(m.data, f)
		}
	}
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
	i := indexOf(m.fields, column)
	if i < 0 {
		return rowscan.Field{}, fmt.Errorf("no field maps to the column %q: export one, with a db tag if its name differs", column)
	}
	return m.fields[i], nil
}

func indexOf(fields []rowscan.Field, column string) int {
	return slices.IndexFunc(fields, func(f rowscan.Field) bool { return f.Column == column })
}

// valueOf returns a field of an addressable row. Behind a nil embedded pointer it is zero.
func valueOf(row reflect.Value, f rowscan.Field) reflect.Value {
	value, err := row.FieldByIndexErr(f.Index)
	if err != nil {
		return reflect.New(f.Type).Elem()
	}
	return value
}

func (m *mapping) versionOf(row reflect.Value) int64 {
	version := valueOf(row, m.version)
	if version.CanUint() {
		return int64(version.Uint())
	}
	return version.Int()
}

// scanner returns what reads the current row of a result into a struct, whose other fields keep
// their values. The struct may be a copy: nothing that it shares with the original is written.
func (m *mapping) scanner() func(pgx.Rows, reflect.Value) error {
	targets := make([]any, 1+len(m.fields)) // pgx skips the nil for our own column
	return func(rows pgx.Rows, row reflect.Value) error {
		if err := rowscan.CheckWidth(rows, len(targets)); err != nil {
			return err
		}
		for _, f := range m.fields {
			unshared(row, f).SetZero()
		}
		for i, f := range m.fields {
			targets[1+i] = row.FieldByIndex(f.Index).Addr().Interface()
		}
		return rows.Scan(targets...)
	}
}

// unshared returns a field of row, after pointing each embedded pointer on the way to a copy.
func unshared(row reflect.Value, f rowscan.Field) reflect.Value {
	for _, i := range f.Index {
		if row.Kind() == reflect.Pointer {
			own := reflect.New(row.Type().Elem())
			if !row.IsNil() {
				own.Elem().Set(row.Elem())
			}
			row.Set(own)
			row = own.Elem()
		}
		row = row.Field(i)
	}
	return row
}
