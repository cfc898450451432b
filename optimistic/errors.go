package optimistic

import (
	"errors"
	"fmt"

	"github.com/pguow/pguow/internal/failure"
)

var (
	// ErrConflict is matched by a [*ConflictError]. It is retryable: a unit that returns it restarts from its read.
	ErrConflict = errConflict

	// ErrNotFound means that no row has the key. It is not retried.
	ErrNotFound = errors.New("row not found")
)

var errConflict = failure.ErrConflict // shared with package retry

// ConflictError reports a row that has changed since it was read.
type ConflictError struct {
	Table    string
	Key      any   // of the table's key type
	Expected int64 // the version of the caller's row
	Actual   int64 // the version in the table
}

func (e *ConflictError) Error() string {
	return fmt.Sprintf("optimistic: %v: the row %v of %s is at version %d, not %d: read it again", ErrConflict, e.Key, e.Table, e.Actual, e.Expected)
}

// Unwrap returns an error that matches [ErrConflict].
func (e *ConflictError) Unwrap() error {
	return failure.Stale{Table: e.Table, Key: fmt.Sprint(e.Key), Version: e.Expected}
}
