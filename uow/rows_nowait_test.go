package uow_test

import (
	"context"
	"errors"
	"testing"
	"time"

	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
)

func TestNoWait(t *testing.T) {
	t.Parallel()
	eachLockWay(t, "", func(t *testing.T, r rowsRig) {
		commit := r.hold(`SELECT FROM members WHERE id = 5 FOR UPDATE; SELECT pg_advisory_xact_lock(5);
			UPDATE members SET n = 1 WHERE id = 6; DELETE FROM members WHERE id = 6`)
		for _, lock := range []lockorder.Lock{
			members.ForUpdate(5), members.ForShare(memberIDs(1, 30)...), membersByTeam.ForKeyShare(1), presentMembers.ForUpdate(5).AllowMissing(),
			members.ForKeyShare(6), lockorder.AdvisoryID(4, 5),
		} {
			err := r.take(lock.NoWait())
			kit.Is(t, err, lockorder.ErrLocked)
			kit.Equal(t, "reason to retry", retry.Classify(err), retry.None)
		}
		wantMissingKeys(t, r.take(members.ForUpdate(99).NoWait()), int64(99))

		// The other locks of the set still wait, and before the NoWait lock is taken.
		done := r.blocked(func() error {
			return r.take(members.ForUpdate(1).NoWait(), members.ForUpdate(5), lockorder.AdvisoryID(4).NoWait())
		})
		kit.Exec(t, r.outside, "SELECT FROM members WHERE id = 1 FOR UPDATE NOWAIT")
		commit()
		kit.OK(t, done())
		r.wantHeld(1, 5)
	})
}

func TestErrLockedIsNotRetriedAndEndsOnlyItsSavepoint(t *testing.T) {
	t.Parallel()
	r := newRowsRig(t, "", uow.Config{})
	r.hold("SELECT FROM members WHERE id = 5 FOR UPDATE")
	taken, attempts := members.ForUpdate(5).NoWait(), 0
	kit.Is(t, r.db.Do(t.Context(), uow.Options{}, func(ctx context.Context, tx *uow.Tx) error {
		attempts++
		return tx.Lock(ctx, taken)
	}), lockorder.ErrLocked)
	kit.OK(t, r.db.Do(t.Context(), uow.Options{Locks: lockorder.Set{members.ForUpdate(9)}}, func(ctx context.Context, tx *uow.Tx) error {
		attempts++
		kit.Is(t, tx.Do(ctx, uow.Options{}, func(ctx context.Context, tx *uow.Tx) error { return tx.Lock(ctx, taken) }), lockorder.ErrLocked)
		tx.Queue(noteHeldSQL)
		return nil
	}))
	kit.Equal(t, "attempts of both units", attempts, 2)
	r.wantHeld(9)
}

func TestATryThatTimesOutBehindATableLockIsALockTimeout(t *testing.T) {
	t.Parallel()
	r := newRowsRig(t, "", uow.Config{Retry: oneAttempt.Retry, LockTimeout: 20 * time.Millisecond})
	for _, lock := range []lockorder.Lock{members.ForUpdate(1), members.ForKeyShare(1), members.ForUpdate(1).NoWait(), members.ForKeyShare(1).NoWait()} {
		var commit func()
		err := r.db.Do(t.Context(), uow.Options{}, func(ctx context.Context, tx *uow.Tx) error {
			// A lock in a later table makes the next one a try.
			kit.OK(t, tx.Lock(ctx, lockorder.NewTable[string]("held", "ids").WithRank(1).Where("false").ForUpdate("{}").AllowMissing()))
			commit = r.hold("LOCK TABLE members IN EXCLUSIVE MODE")
			return tx.Lock(ctx, lock)
		})
		commit()
		kit.Equal(t, "reason", retry.Classify(err), retry.LockTimeout)
		kit.Equal(t, "ErrLocked", errors.Is(err, lockorder.ErrLocked), false)
	}
}

func TestATriedKeyShareDoesNotWaitOnAnUpdateChain(t *testing.T) {
	t.Parallel()
	r := newRowsRig(t, "", uow.Config{LockTimeout: time.Minute})
	commit := r.hold("UPDATE members SET n = 1 WHERE id = 1; DELETE FROM members WHERE id = 1")
	t.Run("plain NOWAIT does", func(t *testing.T) {
		_, err := r.outside.Exec(t.Context(), "SET LOCAL lock_timeout = 10; SELECT FROM members WHERE id = 1 FOR KEY SHARE NOWAIT")
		kit.Says(t, err, "lock timeout")
	})
	restarted := make(chan error, 1)
	done := kit.Go(func() error {
		return r.db.Do(t.Context(), uow.Options{Locks: lockorder.Set{members.ForUpdate(3)}}, func(ctx context.Context, tx *uow.Tx) error {
			kit.OK(t, tx.Lock(ctx, members.ForKeyShare(2)))
			timeout, err := uow.Get[string](ctx, tx, "SHOW lock_timeout")
			kit.OK(t, err)
			kit.Equal(t, "lock_timeout after a try", timeout, "1min")
			if err = tx.Lock(ctx, members.ForKeyShare(1).AllowMissing()); tx.Attempt() == 1 {
				restarted <- err
			}
			return err
		})
	})
	kit.Equal(t, "reason", retry.Classify(<-restarted), retry.Conflict)
	commit()
	kit.OK(t, done())
}
