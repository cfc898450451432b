package uow

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/live"
	"github.com/pguow/pguow/internal/locks"
	"github.com/pguow/pguow/internal/sqltext"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/retry"
)

const (
	deadlockCode    = "40P01"
	lockTimeoutCode = "55P03"
)

// deadlock is the server's error with an explanation, which holds no key or argument.
type deadlock struct {
	cause       error
	explanation string
}

func (e *deadlock) Error() string { return e.cause.Error() + ": " + e.explanation }
func (e *deadlock) Unwrap() error { return e.cause }

// statementError is an error that knows its SQL, for when the server names no table.
type statementError struct {
	error
	sql string
}

func (e *statementError) Unwrap() error { return e.error }

func inStatement(sql string, err error) error {
	if _, known := errors.AsType[*statementError](err); known {
		return err
	}
	return &statementError{err, sql}
}

// explain adds to a deadlock or a lock timeout what the server's message leaves out.
func (u *unit) explain(err error) error {
	switch retry.Classify(err) {
	case retry.Deadlock:
		if _, told := errors.AsType[*deadlock](err); told { // by a unit of another pool, which the callback ran
			return err
		}
		w := waitOf(err, deadlockCode)
		return &deadlock{err, u.circle(w) + ". " + w.remedy()}
	case retry.LockTimeout:
		if w := waitOf(err, lockTimeoutCode); !w.declared && w.relation != "" {
			return fmt.Errorf("waiting for %s: %w", w.object(), err)
		}
	}
	return err
}

// lockWait is what an error tells of the wait that it ended.
type lockWait struct {
	relation string // empty if it is not known
	inferred bool   // relation is only the table of the statement that waited
	action   string // such as "updating tuple"
	declared bool   // one of our lock statements waited
	detail   string
}

// These read the server's English. In another language, less is explained.
// Only the first line of the context is the wait's own (the first two from PostgreSQL 19): the rest may quote values.
var (
	waitContext = regexp.MustCompile(`^(?:waiting for \w+ on .*\n)?while ([a-z ]+) \(\d+,\d+\) (?:of tuple )?in relation "(.*)"(?:\n|$)`)
	waitEdge    = regexp.MustCompile(`(?m)^Process \d+ waits for \w+ on (.+); blocked by process (\d+)\.$`)
	relationOID = regexp.MustCompile(`relation (\d+) of database`)
)

func waitOf(err error, code string) (w lockWait) {
	if pgErr := serverError(err, code); pgErr != nil {
		w.detail = pgErr.Detail
		if m := waitContext.FindStringSubmatch(pgErr.Where); m != nil {
			w.action, w.relation = m[1], m[2]
		}
	}
	if lockErr, ok := errors.AsType[*locks.Error](err); ok && failure.Code(lockErr) == code {
		w.relation, w.declared = lockErr.Table, true
	}
	if in, ok := errors.AsType[*statementError](err); ok && w.relation == "" {
		w.relation, w.inferred = sqltext.Target(in.sql), true
	}
	return w
}

// serverError finds the server error with that code, which need not be the first of a join.
func serverError(err error, code string) *pgconn.PgError {
	switch e := err.(type) { //nolint:errorlint // one node of the walk
	case *pgconn.PgError:
		if e.Code == code {
			return e
		}
	case interface{ Unwrap() error }:
		return serverError(e.Unwrap(), code)
	case interface{ Unwrap() []error }:
		for _, joined := range e.Unwrap() {
			if pgErr := serverError(joined, code); pgErr != nil {
				return pgErr
			}
		}
	}
	return nil
}

func (w lockWait) onKey() bool {
	return strings.Contains(w.action, "index") || strings.HasPrefix(w.action, "checking")
}

// lock is the server's name for the lock that a deadlock's victim wanted.
func (w lockWait) lock() string {
	if m := waitEdge.FindStringSubmatch(w.detail); m != nil {
		return m[1]
	}
	return ""
}

func (w lockWait) object() string {
	oid := relationOID.FindStringSubmatch(w.lock())
	switch {
	case strings.HasPrefix(w.lock(), "advisory"):
		return "an advisory lock"
	case w.onKey():
		return "a key of " + w.relation
	case w.action != "":
		return "a row of " + w.relation
	case w.relation != "" && !w.inferred:
		return "a lock on " + w.relation
	case w.relation != "" && oid != nil:
		return "a lock on the table " + oid[1] + "::regclass, in a statement on " + w.relation
	case w.relation != "":
		return "a lock, in a statement on " + w.relation
	case oid != nil:
		return "a lock on the table " + oid[1] + "::regclass"
	}
	return "a lock"
}

// circle names the parties to a deadlock, in the order in which they waited.
func (u *unit) circle(w lockWait) string {
	text := fmt.Sprintf("unit %q at %v waited for %s", u.Name, u.Site, w.object())
	edges := waitEdge.FindAllStringSubmatch(w.detail, -1)
	if len(edges) < 2 {
		return text
	}
	var others []string
	// The callback may have met the deadlock on another connection, and so on another server.
	ours := strings.HasPrefix(w.detail, fmt.Sprintf("Process %d ", u.seen.tenure.PID))
	for _, edge := range edges[:len(edges)-1] { // the last leads back to the victim
		pid, _ := strconv.ParseUint(edge[2], 10, 32)
		xid, _ := strconv.ParseUint(strings.TrimPrefix(edge[1], "transaction "), 10, 32)
		party := "backend pid " + edge[2]
		if other, ok := u.seen.tenure.Blocker(uint32(pid), uint32(xid)); ok && ours {
			party = fmt.Sprintf("unit %q at %v (pid %d)", other.Unit, other.Site, pid)
		}
		others = append(others, party)
	}
	return fmt.Sprintf("%s, behind %s, which waited for %q", text, strings.Join(others, ", which waited for "), u.Name)
}

// remedy gives the declaration that would have prevented a deadlock.
func (w lockWait) remedy() string {
	const lead = "To prevent it, declare on every side, in Options.Locks, "
	mode := "ForNoKeyUpdate"
	if w.action == "deleting tuple" {
		mode = "ForUpdate"
	}
	switch {
	case w.declared:
		return "This lock was declared, so another was taken out of order. " + lead + "each row that is written or locked, by cascades and triggers too"
	case strings.HasPrefix(w.lock(), "advisory"):
		return lead + "the advisory locks: lockorder.AdvisoryID(ids...)"
	case w.onKey():
		return lead + fmt.Sprintf("the keys that have no row yet: lockorder.Advisory(%q, keys...)", w.relation)
	case strings.HasPrefix(w.lock(), "relation"):
		return lead + "one lockorder.Advisory lock for the work that locks whole tables"
	}
	return lead + fmt.Sprintf("each row that is written or locked: lockorder.NewTable[K](%q, keyColumn).%s(keys...)", cmp.Or(w.relation, "table"), mode)
}

// kinds names the errors that are told by a sentinel. The first that matches counts.
var kinds = []struct {
	sentinel error
	kind     live.Kind
}{
	{ErrCommitUnknown, live.CommitUnknown},
	{errAbandoned, "panic"},
	{ErrNested, "second_connection"},
	{ErrPoolExhausted, "pool_exhausted"},
	{failure.ErrBusy, "lock_order"},
	{failure.ErrConflict, live.VersionConflict},
	{lockorder.ErrMissing, "missing_row"},
	{context.Canceled, "canceled"},
	{context.DeadlineExceeded, "deadline_exceeded"},
}

func kindOf(err error) live.Kind {
	if reason := retry.Classify(err); reason != retry.None && reason != retry.Conflict {
		return live.Kind(reason.String())
	}
	for _, k := range kinds {
		if errors.Is(err, k.sentinel) {
			return k.kind
		}
	}
	if failure.Server(err) != nil {
		return "server"
	}
	return "other"
}

// summarize returns the part of err that may leave the process.
func summarize(err error) (f live.Failure) {
	if err == nil {
		return f
	}
	f.Kind = kindOf(err)
	if pgErr := failure.Server(err); pgErr != nil {
		f.SQLState, f.Table = pgErr.Code, pgErr.TableName
	}
	if e, ok := errors.AsType[*locks.Error](err); ok {
		f.Table = e.Table
	} else if e, ok := errors.AsType[*lockorder.MissingError](err); ok {
		f.Table = e.Table
	} else if e, ok := errors.AsType[failure.Stale](err); ok {
		f.Table = e.Table
	}
	switch f.Kind {
	case live.LockTimeout:
		f.SQLState, f.Table = lockTimeoutCode, waitOf(err, lockTimeoutCode).relation
	case live.Deadlock:
		f.SQLState, f.Table = deadlockCode, waitOf(err, deadlockCode).relation
		if e, ok := errors.AsType[*deadlock](err); ok {
			f.Explanation = e.explanation
		}
	}
	return f
}
