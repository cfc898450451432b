// Package locks turns declared locks into statements that take them in one order.
// Package lockorder is its public face; uow and optimistic use it directly.
package locks

import (
	"cmp"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"unique"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/sqlcache"
)

// PostgreSQL's own limits on a name and on the columns of an index.
const (
	maxNameBytes  = 63
	maxKeyColumns = 32
)

// Table is a table, its key, its place in the order, and one way to look up its rows.
// It does not change once made.
type Table struct {
	schema, name string
	columns      []string // the key, which orders the rows
	rank         int
	missing      NewMissing
	err          error // what is wrong with the declaration

	match     []string  // the columns that a lock names rows by: the key, or By's
	by        bool      // they are not the key
	pins      string    // the last of them, each with a NUL, if pinnedBy added any
	where     string    // a condition in parentheses, or empty
	encoders  []encoder // one for each of match
	structKey bool      // the key type has a field for each

	lookup, whole unique.Handle[string] // equal for equal declarations of the lookup, and of the name
	statements    *sqlcache.Cache[shape]
}

// NewTable declares a table whose keys have the type key. Its errors surface where it is used.
func NewTable(name string, columns []string, key reflect.Type, missing NewMissing) *Table {
	t := Table{name: name, columns: slices.Clone(columns), missing: missing}
	t.match = t.columns
	if err := cmp.Or(t.splitName(), t.checkColumns(), t.bindKey(key)); err != nil {
		t.err = fmt.Errorf("lockorder: table %q: %w", name, err)
	}
	return t.identified()
}

// WithRank returns a copy of t at another rank.
func (t *Table) WithRank(rank int) *Table {
	ranked := *t
	ranked.rank = rank
	return &ranked
}

func (t *Table) splitName() error {
	names := strings.Split(t.name, ".")
	if len(names) > 2 {
		return errors.New(`the name has more than one dot: write "table" or "schema.table"`)
	}
	if len(names) == 2 {
		t.schema, t.name = names[0], names[1]
	}
	return cmp.Or(CheckName(names[0]), CheckName(t.name))
}

func (t *Table) checkColumns() error {
	if len(t.match) == 0 || len(t.match) > maxKeyColumns {
		return fmt.Errorf("it has %d key columns: name between 1 and %d", len(t.match), maxKeyColumns)
	}
	for i, column := range t.match {
		if err := CheckName(column); err != nil {
			return fmt.Errorf("key column %q: %w", column, err)
		}
		if slices.Contains(t.match[:i], column) {
			return fmt.Errorf("key column %q is named twice", column)
		}
	}
	return nil
}

// CheckName refuses an identifier that would not reach the server as it is.
func CheckName(name string) error {
	switch {
	case name == "":
		return errors.New("a name is empty")
	case strings.Contains(name, "\x00"):
		return errors.New("a name holds a NUL byte")
	case len(name) > maxNameBytes:
		return fmt.Errorf("a name is longer than PostgreSQL's %d bytes", maxNameBytes)
	}
	return nil
}

func (t *Table) bindKey(key reflect.Type) error {
	if encode := encoderFor(key); encode != nil && len(t.match) == 1 {
		t.encoders = []encoder{encode}
		return nil
	} else if encode != nil || key.Kind() != reflect.Struct || key.NumField() != len(t.match) {
		return fmt.Errorf("the key type %v does not fit the key %s: for one column %s; for several, a struct with a field for each", key, tuple(t.match), keyTypes)
	}
	t.structKey = true
	for field := range key.Fields() {
		encode := encoderFor(field.Type)
		if encode == nil {
			return fmt.Errorf("the field %s of the key type %v is a %v: %s", field.Name, key, field.Type, keyTypes)
		}
		t.encoders = append(t.encoders, encode)
	}
	return nil
}

// KeyColumn returns the part of an addressable key that holds column i, exported or not.
func (t *Table) KeyColumn(key reflect.Value, i int) reflect.Value {
	if !t.structKey {
		return key
	}
	field := key.Field(i)
	if field.CanSet() {
		return field
	}
	return reflect.NewAt(field.Type(), field.Addr().UnsafePointer()).Elem()
}

// Err returns what is wrong with the declaration, if anything.
func (t *Table) Err() error { return t.err }

// Columns returns the key columns. The caller must not change them.
func (t *Table) Columns() []string { return t.columns }

// Name returns the name without its schema.
func (t *Table) Name() string { return t.name }

// String returns the name as it was declared.
func (t *Table) String() string {
	if t.schema == "" {
		return t.name
	}
	return t.schema + "." + t.name
}

// Quoted returns the name for use in SQL.
func (t *Table) Quoted() string {
	if t.schema == "" {
		return Quote(t.name)
	}
	return pgx.Identifier{t.schema, t.name}.Sanitize()
}

// Quote returns an identifier for use in SQL.
func Quote(name string) string { return pgx.Identifier{name}.Sanitize() }

// advisory stands for all advisory locks, as a table that precedes every other.
var advisory = Table{name: "advisory locks", columns: []string{"id"}}.identified()

// compareTables is the lock order. Running services depend on it: it must never change.
func compareTables(a, b *Table) int {
	if a == advisory || b == advisory {
		return compareNames(a, b)
	}
	return cmp.Or(cmp.Compare(a.rank, b.rank), compareNames(a, b))
}

func compareNames(a, b *Table) int {
	switch {
	case a == b:
		return 0
	case a == advisory:
		return -1
	case b == advisory:
		return 1
	}
	return cmp.Or(cmp.Compare(a.name, b.name), cmp.Compare(a.schema, b.schema))
}

// agree refuses two declarations of one table that would give two orders.
func agree(a, b *Table) error {
	switch {
	case !slices.Equal(a.columns, b.columns):
		return fmt.Errorf("lockorder: %v is declared by two keys, %s and %s, which are two lock orders: keep one, and use By for the other",
			b, tuple(a.columns), tuple(b.columns))
	case a.rank != b.rank:
		return fmt.Errorf("lockorder: %v is declared with two ranks, %d and %d, which are two lock orders: share one Table", b, a.rank, b.rank)
	}
	return nil
}
