package retry

import "github.com/pguow/pguow/internal/outcome"

// Reason says why an error is worth another attempt.
type Reason int

// The reasons that [Classify] gives.
const (
	None          Reason = iota // not worth another attempt
	Deadlock                    // SQLSTATE 40P01
	LockTimeout                 // SQLSTATE 55P03
	Serialization               // SQLSTATE 40001
	Conflict                    // a stale version, or a taken lock that could not be waited for in order
	Connection                  // the connection failed or led to a read-only server, and nothing can have been written
	StalePlan                   // a migration outdated a prepared statement
)

// String returns the reason in snake case, as metrics carry it.
func (r Reason) String() string { return outcome.Reason(r).String() }

// Classify looks through wrapped and joined errors for a reason to try again. It reads the
// SQLSTATE of any error with a method SQLState() string, such as pgx's and lib/pq's.
//
// A connection that broke under a statement is None, since the statement may have run,
// unless a unit of work has established that it wrote nothing. So is any error that
// matches [ErrCommitUnknown], or holds SQLSTATE 40003 or 08007.
func Classify(err error) Reason { return Reason(outcome.Classify(err)) }
