package locks

import (
	"cmp"
	"errors"
)

// The public types embed a handle. Its method is unexported, so users see nothing of it.
type (
	// TableHandle hides a Table in a lockorder.Table.
	TableHandle struct{ table *Table }
	// RequestHandle hides a Request in a lockorder.Lock.
	RequestHandle struct{ request Request }
)

var undeclared = &Table{err: errors.New("lockorder: a zero Table or Lock: make it with NewTable or Advisory")}

// Handle hides t.
func (t *Table) Handle() TableHandle { return TableHandle{t} }

// Handle hides r.
func (r Request) Handle() RequestHandle { return RequestHandle{r} }

func (h TableHandle) inner() *Table    { return cmp.Or(h.table, undeclared) }
func (h RequestHandle) inner() Request { return h.request }

// TableOf returns the table behind a lockorder.Table.
func TableOf[T interface{ inner() *Table }](table T) *Table { return table.inner() }

// RequestOf returns the request behind a lockorder.Lock.
func RequestOf[L interface{ inner() Request }](lock L) Request { return lock.inner() }

// MissingHandle hides a table's name and a message in a lockorder.MissingError.
type MissingHandle struct{ table, message string }

// HideMissing returns the handle.
func HideMissing(table, message string) MissingHandle { return MissingHandle{table, message} }

func (h MissingHandle) missing() MissingHandle { return h }

// MissingIn returns what is behind the first lockorder.MissingError in err's tree, if any.
func MissingIn(err error) (table, message string) {
	var found interface{ missing() MissingHandle }
	if errors.As(err, &found) {
		return found.missing().table, found.missing().message
	}
	return "", ""
}
