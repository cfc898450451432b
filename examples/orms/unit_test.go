package orms

import (
	"context"
	"database/sql"
	"errors"
	"testing"
	"time"

	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"

	_ "github.com/jackc/pgx/v5/stdlib"
)

func transfers(t *testing.T, r *rig) {
	bank := NewBank(r.db, r.store)
	kit.OK(t, bank.Transfer(t.Context(), 1, 2, 30))
	kit.Is(t, bank.Transfer(t.Context(), 1, 2, 71), ErrInsufficientFunds)
	kit.Is(t, bank.Transfer(t.Context(), 1, 2, -1), ErrAmount)
	kit.Is(t, bank.Transfer(t.Context(), 1, 9, 1), lockorder.ErrMissing)
	r.committed(t, 70, 130)
}

func commits(t *testing.T, r *rig) {
	kit.OK(t, r.unit(t, func(ctx context.Context, tx *uow.Tx) error {
		kit.OK(t, r.store.Create(ctx, 3, 5))
		kit.OK(t, r.store.Add(ctx, 3, 2))
		r.sees(ctx, t, 3, 7)
		balance, err := uow.Get[int64](ctx, tx, `SELECT balance FROM accounts WHERE id = 3`)
		kit.Equal(t, "the balance that the Tx reads", balance, 7)
		r.committed(t, 100, 100)
		return err
	}))
	r.committed(t, 100, 100, 7)
}

func writeAndFail(t *testing.T, r *rig, store Store) {
	kit.Is(t, r.unit(t, func(ctx context.Context, _ *uow.Tx) error {
		kit.OK(t, store.Create(ctx, 3, 5))
		kit.OK(t, store.Add(ctx, 1, 1))
		return errRefused
	}), errRefused)
}

func rollsBack(t *testing.T, r *rig) {
	writeAndFail(t, r, r.store)
	r.committed(t, 100, 100)
}

func ownPoolEscapes(t *testing.T, r *rig) {
	own, err := sql.Open("pgx", r.dsn)
	kit.OK(t, err)
	defer own.Close()
	store, err := r.open(t.Context(), own)
	kit.OK(t, err)
	writeAndFail(t, r, store)
	r.committed(t, 101, 100, 5)
}

// timeOutOnce runs a unit that adds 1 to account 1 and calls write, with account 2 locked during its first attempt.
func timeOutOnce(t *testing.T, r *rig, write func(context.Context) error) {
	release := kit.Hold(t, r.dsn, `SELECT FROM accounts WHERE id = 2 FOR UPDATE`)
	attempts := 0
	kit.OK(t, r.db.Do(t.Context(), uow.Options{LockTimeout: 10 * time.Millisecond, Retry: &retry.Policy{}}, func(ctx context.Context, tx *uow.Tx) error {
		if attempts = tx.Attempt(); attempts > 1 {
			release()
		}
		if err := r.store.Add(ctx, 1, 1); err != nil {
			return err
		}
		return write(ctx)
	}))
	kit.Equal(t, "attempts", attempts, 2)
	r.committed(t, 101, 101)
}

func retries(t *testing.T, r *rig) {
	timeOutOnce(t, r, func(ctx context.Context) error { return r.store.Add(ctx, 2, 1) })
}

func keepsOrder(t *testing.T, r *rig) {
	const double = `UPDATE accounts SET balance = balance * 2 WHERE id = 1`
	kit.OK(t, r.unit(t, func(ctx context.Context, tx *uow.Tx) error {
		tx.Queue(double)
		kit.OK(t, r.store.Add(ctx, 1, 1))
		tx.Queue(double)
		r.sees(ctx, t, 1, 402)
		// What was queued before a savepoint outlives its rollback.
		tx.Queue(double)
		kit.Is(t, r.store.Atomically(ctx, addAndFail(ctx, t, 1)), errRefused)
		kit.OK(t, r.store.Add(ctx, 1, 1))
		tx.Queue(double)
		return nil
	}))
	r.committed(t, 1610, 100)
}

func runsHooks(t *testing.T, r *rig) {
	run := func(result error) error {
		return r.unit(t, func(ctx context.Context, tx *uow.Tx) error {
			tx.BeforeCommit(func(ctx context.Context, _ *uow.Tx) error { return r.store.Add(ctx, 1, 10) })
			tx.AfterCommit(func(ctx context.Context) error {
				balance, err := r.store.Balance(ctx, 1)
				return errors.Join(err, r.store.Create(ctx, 3, balance))
			})
			tx.AfterRollback(func(ctx context.Context, _ error) error { return r.store.Add(ctx, 2, -1) })
			kit.OK(t, r.store.Add(ctx, 1, 1))
			return result
		})
	}
	kit.Is(t, run(errRefused), errRefused)
	r.committed(t, 100, 99)
	kit.OK(t, run(nil))
	r.committed(t, 111, 99, 111)
}

func appliesSettings(t *testing.T, r *rig) {
	as := func(user string) context.Context { return context.WithValue(t.Context(), userKey{}, user) }
	create := func(id int64) func(context.Context, *uow.Tx) error {
		return func(ctx context.Context, _ *uow.Tx) error { return r.store.Create(ctx, id, 0) }
	}
	kit.OK(t, r.db.Do(as("ann"), uow.Options{}, create(3)))
	kit.OK(t, r.db.Do(as("ann"), uow.Options{Settings: map[string]string{"app.user": "bob"}}, create(4)))
	kit.OK(t, r.store.Create(as("cy"), 5, 0))
	kit.OK(t, r.store.Atomically(as("di"), func(s Store) error { return s.Create(as("di"), 6, 0) }))
	kit.OK(t, r.store.Create(t.Context(), 7, 0))
	got := kit.One[string](t, r.witness, `SELECT string_agg(coalesce(changed_by, 'nobody'), ' ' ORDER BY id) FROM accounts WHERE id > 2`)
	kit.Equal(t, "signatures", got, "ann bob cy di nobody")
}

func guards(t *testing.T, r *rig) {
	var kept context.Context
	kit.Is(t, r.unit(t, func(ctx context.Context, _ *uow.Tx) error {
		kept = context.WithoutCancel(ctx)
		_, err := r.store.Balance(t.Context(), 1)
		kit.Is(t, err, uow.ErrNested)
		kit.Is(t, r.store.Atomically(t.Context(), addAndFail(ctx, t, 1)), uow.ErrNested)
		return r.store.Add(t.Context(), 1, 1)
	}), uow.ErrNested)
	kit.Is(t, r.store.Add(kept, 1, 1), uow.ErrTxDone)
	r.committed(t, 100, 100)
}

func givesPgxErrors(t *testing.T, r *rig) {
	kit.Code(t, r.store.Create(t.Context(), 1, 0), "23505")
	kit.Code(t, r.unit(t, func(ctx context.Context, _ *uow.Tx) error { return r.store.Create(ctx, 1, 0) }), "23505")
}

// crossesTransfers needs several connections, and so a client of its own.
func crossesTransfers(t *testing.T, r *rig) {
	wide := newRig(t, r.library, r.dsn, 4)
	bank := NewBank(wide.db, wide.store)
	kit.OK(t, errors.Join(kit.Parallel(16, func(i int) error {
		from := int64(1 + i%2)
		return bank.Transfer(t.Context(), from, 3-from, from)
	})...))
	r.committed(t, 108, 92)
}
