package faults

import (
	"context"
	"errors"
	"testing"

	"github.com/pguow/pguow/internal/testenv/wireproxy"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/uow"
)

// docs/failures.md quotes this.

func increment(ctx context.Context, db *uow.DB, key string, id int64) error {
	unit := uow.Options{Locks: lockorder.Set{counters.ForNoKeyUpdate(id)}}
	return db.Do(ctx, unit, func(ctx context.Context, tx *uow.Tx) error {
		claim, err := tx.Exec(ctx, `INSERT INTO operations (key) VALUES ($1) ON CONFLICT DO NOTHING`, key)
		if err != nil || claim.RowsAffected() == 0 {
			return err // nil if an earlier call has committed
		}
		tx.Queue(`UPDATE counters SET n = n + 1 WHERE id = $1`, id)
		return nil
	})
}

func TestIdempotencyKeyMakesAnUnknownCommitSafeToRepeat(t *testing.T) {
	t.Parallel()
	for key, mode := range map[string]wireproxy.Mode{"committed": wireproxy.DropResponse, "aborted": wireproxy.DropRequest} {
		t.Run(key, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, setup{})
			r.exec(`CREATE TABLE operations (key text PRIMARY KEY)`)
			keyed := way{name: "increment", write: func(ctx context.Context, db *uow.DB, _ *outcome) error { return increment(ctx, db, key, 1) }}
			first := r.strike(t.Context(), keyed, mode, "COMMIT", func() { r.proxy.Refuse(true) })
			r.proxy.Refuse(false)
			second := r.write(t.Context(), keyed)
			if !errors.Is(first.err, uow.ErrCommitUnknown) || second.err != nil || r.written(first) != 1 {
				t.Errorf("got %v, then %v, and %d writes: want ErrCommitUnknown, nil and 1", first.err, second.err, r.written(first))
			}
		})
	}
}
