package lockorder

import (
	"context"
	"errors"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/locks"
)

// Acquire takes the locks in order, in one round trip. Call it once, before the transaction
// locks anything else: on plain pgx it cannot know what is held already. On the Pgx of a
// uow.Tx it is that Tx's Lock.
//
// A row that is replaced during the wait is locked too. If another transaction has it by then, and
// it cannot be waited for in order, the error is a conflict to package retry: start over.
func Acquire(ctx context.Context, tx pgx.Tx, set ...Lock) error {
	if tx == nil {
		return errors.New("lockorder: the transaction is nil")
	}
	requests := make([]locks.Request, len(set))
	for i, l := range set {
		requests[i] = locks.RequestOf(l)
	}
	if unit, ok := tx.(locks.Unit); ok {
		return unit.LockInOrder(ctx, requests)
	}
	plan, err := locks.NewPlan(requests)
	if err != nil || len(plan) == 0 {
		return err
	}
	steps := make([]locks.Step, 0, 4)
	for step := range plan.Steps() {
		steps = append(steps, step)
	}
	if err := send(ctx, tx, steps); err != nil {
		return err
	}
	return plan.Finish(func(steps ...locks.Step) error { return send(ctx, tx, steps) })
}

func send(ctx context.Context, tx pgx.Tx, steps []locks.Step) error {
	var batch pgx.Batch
	for _, step := range steps {
		sql, args := step.Query()
		batch.Queue(sql, args...)
	}
	results := tx.SendBatch(ctx, &batch)
	defer results.Close()
	for i, step := range steps {
		if err := step.Read(results); err != nil {
			// All statements are prepared before the first one runs.
			if early, ok := errors.AsType[pgx.ErrPreprocessingBatch](err); ok {
				i = max(i, slices.IndexFunc(batch.QueuedQueries, func(q *pgx.QueuedQuery) bool { return q.SQL == early.SQL() }))
			}
			return steps[i].Explain(err)
		}
	}
	return results.Close()
}
