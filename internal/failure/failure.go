// Package failure holds the errors that several packages raise or act on, and reads pgx's.
package failure

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
)

// The public packages export these under the same names, and explain them.
var (
	ErrCommitUnknown = errors.New("commit outcome unknown")
	ErrExhausted     = errors.New("retries exhausted")
	ErrConflict      = errors.New("version conflict")
	ErrNested        = errors.New("uow: second connection refused")
	ErrPoolExhausted = errors.New("uow: pool exhausted")
	ErrTxDone        = errors.New("uow: the Tx or Reader has ended: do not keep it past its function")
	ErrTxBusy        = errors.New("uow: the Tx or Reader is busy: close the open rows or batch first, and use it from one goroutine at a time")
)

var (
	// ErrAbandoned stands for the result of a function that never returned one.
	ErrAbandoned = errors.New("uow: the unit panicked or its goroutine exited")
	// ErrEscaped is a transaction that someone else has ended.
	ErrEscaped = fmt.Errorf("%w: the transaction was ended behind the unit's back, so part of its work may be committed: do not send COMMIT or ROLLBACK through Conn", ErrCommitUnknown)
	// ErrControl refuses SQL that would begin or end a transaction or savepoint.
	ErrControl = errors.New("uow: transaction control is refused in a unit: return nil to commit, an error to roll back, and use tx.Do for a savepoint")
	// ErrBusy is a lock that was taken and could not be waited for in order.
	ErrBusy = errors.New("held by another transaction and out of order, so the unit must restart")
	// ErrNothingLearned goes with an ErrBusy whose lock the next attempt cannot wait for either.
	ErrNothingLearned = errors.New("the lock cannot be taken up front")
	// ErrLost is a connection lost under work that is known to have written nothing.
	ErrLost = errors.New("connection lost")
	// ErrSplit is a pooler under which locks and settings hold on one server, and a statement that fails on another does not stop COMMIT.
	ErrSplit = errors.New("a pooler sends the statements of one transaction to different servers: in Pgpool-II, set disable_load_balance_on_write = 'transaction'")
	// ErrStaleSchema is a statement built for a table that has changed since.
	ErrStaleSchema = errors.New("the table has changed")
)

// Lost marks cause as ErrLost.
func Lost(cause error) error { return fmt.Errorf("%w: %w", ErrLost, cause) }

// Unknown returns an ErrCommitUnknown. It keeps only the text of cause: a caller who
// matched a timeout or a network error would conclude that nothing was written.
func Unknown(what string, cause error) error {
	return fmt.Errorf("%w: %s: %s", ErrCommitUnknown, what, cause.Error())
}

// Stale is an ErrConflict that identifies the row and the version that the writer had.
type Stale struct {
	Table, Key string
	Version    int64
}

func (Stale) Error() string { return ErrConflict.Error() }
func (Stale) Unwrap() error { return ErrConflict }

// GaveUp ends a run of attempts whose last error was worth another.
type GaveUp struct {
	Summary string
	Causes  []error
}

func (e *GaveUp) Error() string   { return e.Summary }
func (e *GaveUp) Unwrap() []error { return e.Causes }

// Server returns the first server error in err's tree, or nil.
func Server(err error) *pgconn.PgError {
	pgErr, _ := errors.AsType[*pgconn.PgError](err)
	return pgErr
}

// Code returns the SQLSTATE of Server(err), or "".
func Code(err error) string {
	if pgErr := Server(err); pgErr != nil {
		return pgErr.Code
	}
	return ""
}

// MayBeLockTimeout reports whether err is a lock timeout, or could be one. If that fires just as a lock is granted,
// and the statement goes on to wait for another, the server reports a user's cancel. So ask this only after a
// short timeout of our own. A statement timeout has that code too, and is told apart only in English.
func MayBeLockTimeout(err error) bool {
	pgErr := Server(err)
	return pgErr != nil && (pgErr.Code == "55P03" || pgErr.Code == "57014" && !Canceled(err) && !strings.Contains(pgErr.Message, "statement timeout"))
}

// Ambiguous reports whether err is the server's own way to say "outcome unknown", or comes from the
// COMMIT that postgres_fdw sends to each of its servers in turn: that one, or an earlier one, may have committed.
func Ambiguous(err error) bool {
	for e := range Answers(err) {
		if code := e.SQLState(); code == "40003" || code == "08007" || strings.HasSuffix(where(e), "COMMIT TRANSACTION") {
			return true
		}
	}
	return false
}

// Canceled reports whether err comes from a context.
func Canceled(err error) bool {
	return errors.Is(err, context.Canceled) || errors.Is(err, context.DeadlineExceeded)
}

// Disconnected reports whether err says that the network, the server or a pooler ended
// the connection. It says nothing about what had been sent.
func Disconnected(err error) bool {
	if pgErr := Server(err); pgErr != nil {
		// A pooler reports in class 08, at any severity, and names no routine of the server.
		return pgErr.SeverityUnlocalized == "FATAL" || pgErr.SeverityUnlocalized == "PANIC" || pgErr.Severity == "FATAL" ||
			strings.HasPrefix(pgErr.Code, "08") && pgErr.Routine == ""
	}
	if Canceled(err) {
		return false
	}
	_, network := errors.AsType[net.Error](err)
	return network || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) ||
		errors.Is(err, io.ErrClosedPipe) || errors.Is(err, pgconn.ErrConnClosed)
}
