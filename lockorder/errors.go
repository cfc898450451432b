package lockorder

import (
	"errors"
	"fmt"

	"github.com/pguow/pguow/internal/locks"
)

// ErrLocked means that a [Lock.NoWait] lock is held by another transaction. It is never retried.
var ErrLocked = errLocked

var errLocked = locks.ErrLocked

// ErrMissing is matched by a [*MissingError].
var ErrMissing = errors.New("lockorder: a key has no row")

// MissingError reports keys of one table that have no row.
type MissingError struct {
	Table string
	Keys  []any // each of the table's key type

	details
}

type details = locks.MissingHandle

func newMissingError(table string, keys []any, message string) error {
	return &MissingError{table, keys, locks.HideMissing(table, message)}
}

func (e *MissingError) Error() string {
	if _, message := locks.MissingIn(e); message != "" {
		return message
	}
	return fmt.Sprintf("lockorder: %s has no row with the keys %v (use AllowMissing if that is expected)", e.Table, e.Keys)
}

// Unwrap returns [ErrMissing].
func (e *MissingError) Unwrap() error { return ErrMissing }
