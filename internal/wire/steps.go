package wire

import (
	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/locks"
	"github.com/pguow/pguow/internal/rowscan"
)

// Commit is the step that commits.
var Commit = Step{SQL: "COMMIT", Kind: Control, Result: commitTag{}}

type commitTag struct{}

// Read insists on the tag: COMMIT of a failed transaction answers ROLLBACK, with no error.
func (commitTag) Read(results pgx.BatchResults) error {
	tag, err := results.Exec()
	switch {
	case err != nil || tag.String() == "COMMIT":
		return err
	case tag.String() == "ROLLBACK":
		return pgx.ErrTxCommitRollback
	}
	return rowscan.ErrGarbled
}

func (commitTag) Explain(err error) error { return failure.Worded("committing: "+err.Error(), err) }

// AppendPlan adds the steps that take the locks of plan.
func AppendPlan(steps []Step, plan locks.Plan) []Step {
	for s := range plan.Steps() {
		steps = AppendLocks(steps, s)
	}
	return steps
}

// AppendLocks adds steps of a plan.
func AppendLocks(steps []Step, more ...locks.Step) []Step {
	for _, s := range more {
		sql, args := s.Query()
		steps = append(steps, Step{SQL: sql, Args: args, Result: s})
	}
	return steps
}
