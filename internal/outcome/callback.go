package outcome

import (
	"errors"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pguow/pguow/internal/failure"
)

// echoCode is the server's answer to any statement in a transaction that has failed.
const echoCode = "25P02"

// Echo gives that answer without a round trip.
func Echo(first error) error {
	aborted := &pgconn.PgError{Severity: "ERROR", SeverityUnlocalized: "ERROR", Code: echoCode, Message: "current transaction is aborted"}
	return fmt.Errorf("%w, by: %w", aborted, first)
}

// Weigh chooses between what a callback returned and the first error that failed its transaction,
// and reports whether the result is the callback's own. also names more errors to retry, and may be nil.
func Weigh(returned, first error, also func(error) bool) (own bool, err error) {
	switch {
	case first == nil:
		return returned != nil, returned
	case returned == nil || failure.Code(returned) == echoCode:
		return false, first
	case !errors.Is(returned, first) && (needsRestart(first) || also != nil && also(first)):
		return false, failure.Worded(first.Error(), first, returned)
	}
	return true, returned
}

// Joined is the failure of an inner unit that had no savepoint. The server's transaction is sound.
type Joined struct{ Err error }

func (e *Joined) Error() string { return "a unit that joined it failed: " + e.Err.Error() }
func (e *Joined) Unwrap() error { return e.Err }

// Contained reports whether a rollback to a savepoint makes good the first error of a transaction.
func Contained(first error) bool {
	if _, joined := first.(*Joined); joined { //nolint:errorlint // never wrapped
		return true
	}
	return !needsRestart(first) && !errors.Is(first, failure.ErrEscaped) && !errors.Is(first, failure.ErrTxBusy) && !errors.Is(first, failure.ErrTxDone)
}

// needsRestart reports whether err asks for another attempt, whatever the callback makes of it.
func needsRestart(err error) bool { return Classify(err) != None && !refusedNoWait(err) }

// refusedNoWait tells the answer that the caller's own NOWAIT asked for from a lock timeout, which has
// the same code. The message is translated, so this goes by the server's source file.
func refusedNoWait(err error) bool {
	pgErr := failure.Server(err)
	return pgErr != nil && pgErr.Code == "55P03" && slices.Contains([]string{"heapam.c", "heapam_handler.c", "namespace.c", "lockcmds.c"}, pgErr.File)
}
