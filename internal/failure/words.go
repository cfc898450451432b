package failure

import (
	"errors"
	"fmt"
)

// Worded returns an error with its own message that still matches its causes.
func Worded(message string, causes ...error) error { return &worded{message, causes} }

type worded struct {
	message string
	causes  []error
}

func (e *worded) Error() string   { return e.message }
func (e *worded) Unwrap() []error { return e.causes }

// Matching returns err, made to match target.
func Matching(target, err error) error {
	switch {
	case err == nil:
		return target
	case errors.Is(err, target):
		return err
	}
	return fmt.Errorf("%w: %w", target, err)
}

// StatementError is an error that knows its SQL, for when the server names no table.
type StatementError struct {
	error
	SQL string
}

func (e *StatementError) Unwrap() error { return e.error }

// InStatement returns err as a StatementError, unless it holds one.
func InStatement(sql string, err error) error {
	if _, known := errors.AsType[*StatementError](err); known {
		return err
	}
	return &StatementError{err, sql}
}
