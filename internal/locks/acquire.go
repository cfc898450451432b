package locks

import (
	"context"
	"errors"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/citus"
)

// Batcher is a transaction.
type Batcher interface {
	SendBatch(ctx context.Context, b *pgx.Batch) pgx.BatchResults
}

// Acquire takes the plan's locks in a transaction that is no unit's.
func (p Plan) Acquire(ctx context.Context, tx Batcher, server *citus.Server) error {
	send := func(steps ...Step) error { return sendBatch(ctx, tx, steps) }
	finds, err := p.On(server)
	if err == nil {
		err = send(finds...)
	}
	if err == nil {
		err = send(slices.AppendSeq(make([]Step, 0, 4), p.Steps())...)
	}
	if err != nil {
		return err
	}
	return p.Finish(send)
}

func sendBatch(ctx context.Context, tx Batcher, steps []Step) error {
	if len(steps) == 0 {
		return nil
	}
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
