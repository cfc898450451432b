package explain

import (
	"context"
	"errors"

	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/live"
	"github.com/pguow/pguow/internal/locks"
	"github.com/pguow/pguow/internal/outcome"
)

// kinds names the errors that are told by a sentinel. The first that matches counts.
var kinds = []struct {
	sentinel error
	kind     live.Kind
}{
	{failure.ErrCommitUnknown, live.CommitUnknown},
	{failure.ErrAbandoned, "panic"},
	{failure.ErrNested, "second_connection"},
	{failure.ErrPoolExhausted, "pool_exhausted"},
	{failure.ErrBusy, "lock_order"},
	{failure.ErrConflict, live.VersionConflict},
	{context.Canceled, "canceled"},
	{context.DeadlineExceeded, "deadline_exceeded"},
}

func kindOf(err error) live.Kind {
	if reason := outcome.Classify(err); reason != outcome.None && reason != outcome.Conflict {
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
	return live.Other
}

// Summarize returns the part of err that may leave the process.
func Summarize(err error) (f live.Failure) {
	if err == nil {
		return f
	}
	f.Kind = kindOf(err)
	if pgErr := failure.Server(err); pgErr != nil {
		f.SQLState, f.Table = pgErr.Code, pgErr.TableName
	}
	if e, ok := errors.AsType[*locks.Error](err); ok {
		f.Table = e.Table
	} else if table, _ := locks.MissingIn(err); table != "" {
		f.Kind, f.Table = "missing_row", table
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
