package outcome

import (
	"context"
	"errors"
	"strconv"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pguow/pguow/internal/failure"
)

// Reason says why an error is worth another attempt.
type Reason int

// The reasons. Package retry exports and explains them, with the same values.
const (
	None Reason = iota
	Deadlock
	LockTimeout
	Serialization
	Conflict
	Connection
	StalePlan
)

var reasonNames = [...]string{"none", "deadlock", "lock_timeout", "serialization", "conflict", "connection", "stale_plan"}

func (r Reason) String() string {
	if r < 0 || int(r) >= len(reasonNames) {
		return "Reason(" + strconv.Itoa(int(r)) + ")"
	}
	return reasonNames[r]
}

// Classify looks through wrapped and joined errors for a reason to try again.
func Classify(err error) Reason {
	switch {
	case err == nil || InDoubt(err):
		return None
	case errors.Is(err, failure.ErrConflict), errors.Is(err, failure.ErrBusy):
		return Conflict
	case errors.Is(err, failure.ErrStaleSchema):
		return StalePlan
	case errors.Is(err, failure.ErrLost):
		return Connection
	}
	if reason := serverReason(err); reason != None {
		return reason
	}
	if neverSent(err) {
		return Connection
	}
	return None
}

// InDoubt reports whether err leaves open that something was committed. Nothing may repeat such work.
func InDoubt(err error) bool {
	return errors.Is(err, failure.ErrCommitUnknown) || failure.Ambiguous(err)
}

func serverReason(err error) Reason {
	for answer := range failure.Answers(err) {
		switch answer.SQLState() {
		case "40P01":
			return Deadlock
		case "55P03":
			return LockTimeout
		case "40001":
			return Serialization
		}
		// Only pgx is known to prepare an outdated statement again.
		if e, ok := answer.(*pgconn.PgError); ok && (e.Code == "0A000" && e.Routine == "RevalidateCachedQuery" ||
			e.Code == "08P01" && e.Routine == "PortalSetResultFormat") { // its cached description has other columns
			return StalePlan
		}
	}
	return None
}

func neverSent(err error) bool {
	connect, connecting := errors.AsType[*pgconn.ConnectError](err)
	if !connecting {
		// SafeToRetry alone also holds for "conn busy" and a finished context.
		return pgconn.SafeToRetry(err) && Dropped(err)
	}
	switch failure.Code(connect) {
	case "57P01", "57P02", "57P03", "53300": // stopping, crashed, starting, full
		return true
	case "", "08P01": // the network or a pooler
		return Dropped(connect) || errors.Is(connect, context.DeadlineExceeded) ||
			errors.Is(connect, pgconn.ErrReadOnlyConnection) || errors.Is(connect, pgconn.ErrStandbyConnection) // not yet promoted
	case "XX000", "08S01", "57000": // Pgpool-II has no server, or has lost it. It names no routine
		return failure.Server(connect).Routine == "" && !refusedLogin(connect)
	}
	return false // a wrong password or database stays wrong
}
