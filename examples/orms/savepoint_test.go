package orms

import (
	"context"
	"testing"

	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/uow"
)

func addAndFail(ctx context.Context, t *testing.T, id int64) func(Store) error {
	return func(s Store) error {
		kit.OK(t, s.Add(ctx, id, 1000))
		return errRefused
	}
}

// ownTransactions commits one of the library's transactions, which adds 1 to account 1, among two that fail.
func ownTransactions(ctx context.Context, t *testing.T, store Store) {
	kit.Is(t, store.Atomically(ctx, addAndFail(ctx, t, 2)), errRefused)
	kit.OK(t, store.Atomically(ctx, func(s Store) error { return s.Add(ctx, 1, 1) }))
	kit.Code(t, store.Atomically(ctx, func(s Store) error {
		kit.OK(t, s.Add(ctx, 2, 1000))
		return s.Create(ctx, 1, 0)
	}), "23505")
}

func makesSavepoint(t *testing.T, r *rig) {
	run := func(result error) error {
		return r.unit(t, func(ctx context.Context, _ *uow.Tx) error {
			ownTransactions(ctx, t, r.store)
			r.sees(ctx, t, 1, 101)
			return result
		})
	}
	kit.Is(t, run(errRefused), errRefused)
	r.committed(t, 100, 100)
	kit.OK(t, run(nil))
	r.committed(t, 101, 100)
}

func transactsOutside(t *testing.T, r *rig) {
	ownTransactions(t.Context(), t, r.store)
	r.committed(t, 101, 100)
}

func nests(t *testing.T, r *rig) {
	if !r.nests {
		t.Skip("the library has none")
	}
	run := func(ctx context.Context, result error) error {
		return r.store.Atomically(ctx, func(outer Store) error {
			ownTransactions(ctx, t, outer)
			return result
		})
	}
	kit.OK(t, r.unit(t, func(ctx context.Context, _ *uow.Tx) error {
		kit.Is(t, run(ctx, errRefused), errRefused)
		return run(ctx, nil)
	}))
	r.committed(t, 101, 100)
	kit.OK(t, run(t.Context(), nil))
	r.committed(t, 102, 100)
}

// wrapsWrites drops the error of a write. Only a library that wraps it in a transaction leaves the unit sound.
func wrapsWrites(t *testing.T, r *rig) {
	err := r.unit(t, func(ctx context.Context, _ *uow.Tx) error {
		kit.OK(t, r.store.Add(ctx, 1, 1))
		kit.Code(t, r.store.Add(ctx, 2, -101), "23514")
		return nil
	})
	if r.wraps {
		kit.OK(t, err)
		r.committed(t, 101, 100)
	} else {
		kit.Code(t, err, "23514")
		r.committed(t, 100, 100)
	}
}

func retriesFromSavepoint(t *testing.T, r *rig) {
	timeOutOnce(t, r, func(ctx context.Context) error {
		_ = r.store.Atomically(ctx, func(s Store) error {
			if r.nests {
				_ = s.Atomically(ctx, func(s Store) error { return s.Add(ctx, 2, 1) })
				return nil
			}
			return s.Add(ctx, 2, 1)
		})
		return nil
	})
}
