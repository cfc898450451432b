// Package outcome judges what became of a transaction: it committed, it wrote nothing (and may
// be worth another attempt), or nobody knows. It does no I/O: callers bring what was sent and heard.
package outcome

import (
	"errors"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pguow/pguow/internal/failure"
)

// Verdict is what became of a transaction.
type Verdict int

// The verdicts. Unknown is the default: each other needs proof.
const (
	Unknown Verdict = iota
	Committed
	Aborted // nothing was written
	Ask     // the server may know: bring its [Finding] to [Conclude]
)

// Status is the state of a connection, as the server last reported it.
type Status byte

// The states.
const (
	Closed Status = 0
	Idle   Status = 'I'
	Open   Status = 'T'
	Failed Status = 'E' // in a transaction that can only roll back
)

// Commit is what was sent and heard in a round trip whose last statement was COMMIT.
type Commit struct {
	Unsent bool  // COMMIT never left this process
	Left   int   // statements that were not heard to succeed: 1 if only COMMIT, 0 if its tag came
	Err    error // what was heard instead
	Status Status
	Begun  bool // the server had confirmed BEGIN

	ReadOnly  bool
	Local     bool // it was heard to have written to no foreign table
	Cancelled bool // a cancel request may have reached the server
	Standby   bool // COMMIT waits for a synchronous standby

	WorkerFailed bool // Citus has warned that a worker did not confirm its commit
}

// Judge gives the verdict on a commit.
func Judge(c Commit) Verdict {
	pgErr := failure.Server(c.Err)
	switch {
	case c.WorkerFailed && !c.ReadOnly:
		return Unknown // whatever the coordinator goes on to say
	case c.Left == 0 && c.Cancelled && c.Standby:
		return Ask // the request ends the wait for the standby, and COMMIT then reports success
	case c.Left == 0:
		return Committed // whatever happened to the connection afterwards
	case c.Unsent, errors.Is(c.Err, pgx.ErrTxCommitRollback) && c.Status == Idle:
		return Aborted
	case errors.Is(c.Err, failure.ErrSplit):
		return Unknown // the primary may have committed without a statement that failed elsewhere
	case c.Status == Failed:
		return Aborted // COMMIT would have ended it
	case pgErr == nil:
		return Ask
	case refusedLogin(c.Err) && !c.Begun:
		return Aborted // the pooler had no server to send it to
	case failure.Disconnected(pgErr):
		// The backend itself, and no pooler, said farewell in place of an earlier statement's answer.
		return abortedIf(c.Left > 1 && pgErr.Routine == "ProcessInterrupts")
	case c.Left > 1:
		// A backend skips what follows its error, and keeps the failed transaction open.
		// A pooler that spreads statements over several servers may do neither.
		return abortedIf(c.Status == Closed && pgErr.Routine != "" || c.Status == Idle && !c.Begun)
	case c.ReadOnly:
		return Aborted // it could only notify, which takes our own server's commit
	case pgErr.Routine == "CheckRemoteTransactionsHealth":
		return Aborted // Citus found a worker lost before it told any to commit
	case failure.Ambiguous(pgErr), strings.HasPrefix(pgErr.Code, "08"):
		return Unknown // our server has rolled back, and is no witness of the one that it spoke to
	}
	return abortedIf(refusesCommit(pgErr, c.Local))
}

func abortedIf(proven bool) Verdict {
	if proven {
		return Aborted
	}
	return Ask
}

// refusesCommit reports whether an error at COMMIT is known to come before anything is committed.
// Deferred constraints and triggers run first, and give their errors a context. Then foreign
// servers commit, and only then comes the check for serializability.
func refusesCommit(e *pgconn.PgError, local bool) bool {
	if slices.Contains([]string{"40001", "40P01", "55P03"}, e.Code) {
		return local || e.Where != ""
	}
	return strings.HasPrefix(e.Code, "23") || strings.Contains(e.Where, "PL/pgSQL")
}

// Finding is what a server said about a transaction that has ended.
type Finding struct {
	Committed bool
	// Elsewhere says that it may have had an effect which the server's record does not cover: a
	// write to a foreign table or on a worker of Citus, or a notification from a read-only transaction, which has no record.
	Elsewhere bool
}

// Conclude gives the verdict after [Ask]. err is why the server gave no finding.
func Conclude(f Finding, err error) Verdict {
	switch {
	case err != nil:
		return Unknown
	case f.Committed:
		return Committed
	case f.Elsewhere:
		return Unknown
	}
	return Aborted
}
