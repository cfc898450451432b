// Package explain adds to an error what the server leaves out, and tells which part of one may be shown.
package explain

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/live"
	"github.com/pguow/pguow/internal/locks"
	"github.com/pguow/pguow/internal/outcome"
	"github.com/pguow/pguow/internal/sqltext"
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

// Wait adds to a deadlock or a lock timeout what was waited for, and behind whom, and to a full lock table its limit.
// victim is the attempt that failed with err.
func Wait(err error, victim live.Tenure) error {
	switch outcome.Classify(err) {
	case outcome.Deadlock:
		if _, told := errors.AsType[*deadlock](err); told { // by a unit of another pool, which the callback ran
			return err
		}
		if serverError(err, deadlockCode) == nil { // another driver's, so not on the unit's connection
			return err
		}
		w := waitOf(err, deadlockCode)
		return &deadlock{err, circle(w, victim) + ". " + w.remedy()}
	case outcome.LockTimeout:
		if w := waitOf(err, lockTimeoutCode); !w.declared && w.relation != "" {
			return fmt.Errorf("waiting for %s: %w", w.object(), err)
		}
	}
	// pgx's text leaves out the hint, which alone tells a full lock table from a lack of memory.
	if pgErr := serverError(err, "53200"); pgErr != nil {
		if limit := lockTableLimit.FindString(pgErr.Hint); !strings.Contains(err.Error(), limit) {
			return fmt.Errorf("the server's lock table is full: take fewer locks at a time, or raise %s: %w", limit, err)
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

	lockTableLimit = regexp.MustCompile(`max_(pred_)?locks_per_transaction`)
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
	if in, ok := errors.AsType[*failure.StatementError](err); ok && w.relation == "" {
		w.relation, w.inferred = sqltext.Target(in.SQL), true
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
func circle(w lockWait, victim live.Tenure) string {
	text := fmt.Sprintf("unit %q at %v waited for %s", victim.Unit, victim.Site, w.object())
	edges := waitEdge.FindAllStringSubmatch(w.detail, -1)
	if len(edges) < 2 {
		return text
	}
	var others []string
	// The callback may have met the deadlock on another connection, and so on another server.
	ours := strings.HasPrefix(w.detail, fmt.Sprintf("Process %d ", victim.PID))
	for _, edge := range edges[:len(edges)-1] { // the last leads back to the victim
		pid, _ := strconv.ParseUint(edge[2], 10, 32)
		xid, _ := strconv.ParseUint(strings.TrimPrefix(edge[1], "transaction "), 10, 32)
		party := "backend pid " + edge[2]
		if other, ok := victim.Blocker(uint32(pid), uint32(xid)); ok && ours {
			party = fmt.Sprintf("unit %q at %v (pid %d)", other.Unit, other.Site, pid)
		}
		others = append(others, party)
	}
	return fmt.Sprintf("%s, behind %s, which waited for %q", text, strings.Join(others, ", which waited for "), victim.Unit)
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
