package optimistic

import (
	"errors"
	"reflect"
	"slices"

	"github.com/georgysavva/scany/v2/pgxscan"

	"github.com/pguow/pguow/internal/locks"
	"github.com/pguow/pguow/lockorder"
)

// Table is a table whose rows are Ts, with keys of type K. It is safe for concurrent use;
// declare it once, in a package variable. A mistake in it is reported by each call.
type Table[T, K any] struct{ m *mapping }

// NewTable maps the struct T to t as scany does. T has a field for each key column and an
// integer for the column "version". The table may have more columns; a field that has
// no column must be tagged `db:"-"`.
//
// To every call, a row that fails t's Where is [ErrNotFound]. A table made by [lockorder.By] is refused.
func NewTable[T, K any](t lockorder.Table[K]) Table[T, K] {
	return newTable[T, K](locks.TableOf(t), "version", nil)
}

// WithVersion returns the table with another version column.
func (t Table[T, K]) WithVersion(column string) Table[T, K] {
	if t.m == nil {
		return t
	}
	return newTable[T, K](t.m.table, column, t.m.touched)
}

// WithTouch returns the table with columns, such as "updated_at", that each update sets to the
// server's now(), whatever the row's fields hold. They need no field. A second call adds to the first.
func (t Table[T, K]) WithTouch(columns ...string) Table[T, K] {
	if t.m == nil {
		return t
	}
	touched := slices.Concat(t.m.touched, columns)
	slices.Sort(touched)
	return newTable[T, K](t.m.table, t.m.version.Column, slices.Compact(touched))
}

func newTable[T, K any](table *locks.Table, version string, touched []string) Table[T, K] {
	return Table[T, K]{newMapping(table, reflect.TypeFor[T](), reflect.TypeFor[K](), version, touched)}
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

// target is rows that a statement expects to find.
type target struct {
	keys     reflect.Value // a []K
	versions []int64
	lock     locks.Request
}

// row returns the target of row i alone.
func (t target) row(i int) target {
	return target{t.keys.Slice(i, i+1), t.versions[i : i+1], t.lock.Only(i)}
}

func (t Table[T, K]) target(mode locks.Mode, rows []T) (target, error) {
	keys, versions := reflect.ValueOf(make([]K, len(rows))), make([]int64, len(rows))
	for i := range rows {
		row := reflect.ValueOf(&rows[i]).Elem()
		for c, f := range t.m.key {
			part, value := t.m.table.KeyColumn(keys.Index(i), c), valueOf(row, f)
			if value.Type() != part.Type() {
				value = value.Convert(part.Type())
			}
			part.Set(value)
		}
		versions[i] = t.m.versionOf(row)
	}
	lock := t.m.table.Lock(mode, keys)
	return target{keys, versions, lock}, lock.Err()
}
