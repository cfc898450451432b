package lockorder

import (
	"reflect"

	"github.com/pguow/pguow/internal/locks"
)

// Table is a table whose rows are locked by keys of type K. It is safe for concurrent use;
// declare it once, in a package variable.
type Table[K any] struct{ table }

type table = locks.TableHandle

// NewTable declares a table, as "name" or "schema.name", and its key columns, which must be
// unique together. Names are quoted, so their case counts.
//
// For one column K is an integer, string, [16]byte (a UUID), []byte, time.Time,
// driver.Valuer or a type based on one. For several it is a struct with such a field for
// each column, in order.
func NewTable[K any](name string, keyColumns ...string) Table[K] {
	return Table[K]{locks.NewTable(name, keyColumns, reflect.TypeFor[K](), newMissingError).Handle()}
}

// By returns t with its rows found by other columns, unique or not. C is to them what K is to
// the key. The rows are still locked in the order of t's key, so both kinds of lock mix freely.
//
// A lock takes all rows that match once its wait is over. It does not keep new ones out.
func By[C, K any](t Table[K], columns ...string) Table[C] {
	return Table[C]{locks.TableOf(t).By(columns, reflect.TypeFor[C]()).Handle()}
}

// Where returns the table without the rows that fail condition: they count as missing. The
// condition is constant SQL, such as "deleted_at IS NULL", and is sent as it is, so never build
// it from input. A second Where narrows the first.
func (t Table[K]) Where(condition string) Table[K] {
	return Table[K]{locks.TableOf(t).Where(condition).Handle()}
}

// WithRank returns the table at another place in the order, to match the order of existing
// code. Lower ranks are locked first; the default is 0.
func (t Table[K]) WithRank(rank int) Table[K] {
	return Table[K]{locks.TableOf(t).WithRank(rank).Handle()}
}

// ForNoKeyUpdate locks rows as an UPDATE does: it keeps other writers out, and lets
// rows that refer to them be inserted. It is the usual choice.
func (t Table[K]) ForNoKeyUpdate(keys ...K) Lock { return t.lock(locks.NoKeyUpdate, keys) }

// ForUpdate locks rows to delete them, change a unique column, or keep new children out.
func (t Table[K]) ForUpdate(keys ...K) Lock { return t.lock(locks.Update, keys) }

// ForShare keeps rows from changing, and admits other readers that do the same.
func (t Table[K]) ForShare(keys ...K) Lock { return t.lock(locks.Share, keys) }

// ForKeyShare keeps rows from being deleted or given another key, as a foreign key does.
func (t Table[K]) ForKeyShare(keys ...K) Lock { return t.lock(locks.KeyShare, keys) }

func (t Table[K]) lock(mode locks.Mode, keys []K) Lock {
	return Lock{locks.TableOf(t).Lock(mode, reflect.ValueOf(keys)).Handle()}
}
