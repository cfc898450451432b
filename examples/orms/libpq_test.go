package orms

import (
	"context"
	"database/sql"
	"errors"
	"fmt"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/lib/pq"

	"github.com/pguow/pguow/internal/failure"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
	"github.com/pguow/pguow/uowtest"
)

// openPQ opens a database with lib/pq, and no unit of work.
func openPQ(t *testing.T) *sql.DB {
	t.Helper()
	db, err := sql.Open("postgres", uowtest.NewDatabase(t, Schema+`INSERT INTO accounts VALUES (1, 100), (2, 100)`))
	kit.OK(t, err)
	t.Cleanup(func() { kit.OK(t, db.Close()) })
	return db
}

func TestDeadlockOfLibPQIsRetried(t *testing.T) {
	t.Parallel()
	db := openPQ(t)
	store, bothHoldOne := NewSqlc(db), kit.Barrier(2)
	var deadlocks atomic.Int32
	kit.OK(t, errors.Join(kit.Parallel(2, func(i int) error {
		from := int64(1 + i)
		return retry.Do(t.Context(), retry.Policy{}, func(ctx context.Context) error {
			err := store.Atomically(ctx, func(s Store) error {
				if err := s.Add(ctx, from, -from); err != nil {
					return err
				}
				bothHoldOne()
				return s.Add(ctx, 3-from, from)
			})
			if e, ok := errors.AsType[*pq.Error](err); ok && e.Code == "40P01" {
				deadlocks.Add(1)
			}
			return err
		})
	})...))
	if deadlocks.Load() == 0 {
		t.Error("no attempt deadlocked")
	}
	balance, err := store.Balance(t.Context(), 1)
	kit.OK(t, err)
	kit.Equal(t, "balance", balance, 101)
}

func TestErrorsOfLibPQ(t *testing.T) {
	t.Parallel()
	db := openPQ(t)
	raise := func(code string) error {
		_, err := db.ExecContext(t.Context(), `DO $$ BEGIN RAISE USING ERRCODE = '`+code+`'; END $$`)
		if e, ok := errors.AsType[*pq.Error](err); !ok || e.SQLState() != code {
			t.Fatalf("got %v, want lib/pq's error %s", err, code)
		}
		return fmt.Errorf("saving: %w", err)
	}
	for code, want := range map[string]retry.Reason{"40P01": retry.Deadlock, "55P03": retry.LockTimeout, "40001": retry.Serialization, "23505": retry.None} {
		kit.Equal(t, code, retry.Classify(raise(code)), want)
	}

	// attempts runs under a policy that would repeat any error.
	attempts := func(err error) (n int) {
		always := retry.Policy{MaxAttempts: 2, Also: func(error) bool { return true }}
		_ = retry.Do(t.Context(), always, func(context.Context) error { n++; return err })
		return n
	}
	kit.Equal(t, "attempts after 23505", attempts(raise("23505")), 2)
	foreignCommit := &pq.Error{Code: "40001", Where: "remote SQL command: COMMIT TRANSACTION"}
	for _, doubt := range []error{raise("40003"), raise("08007"), foreignCommit} {
		kit.Equal(t, fmt.Sprint("attempts after ", doubt), attempts(doubt), 1)
		kit.Equal(t, fmt.Sprint("a deadlock joined to ", doubt), retry.Classify(errors.Join(raise("40P01"), doubt)), retry.None)
	}
}

func TestUnitDoesNotTakeADeadlockOfLibPQForItsOwn(t *testing.T) {
	t.Parallel()
	db := uowtest.Open(t, "", uow.Config{Retry: retry.Policy{MaxAttempts: 2}})
	deadlock, attempts := &pq.Error{Code: "40P01", Message: "a private value"}, 0
	err := db.Do(t.Context(), uow.Options{}, func(_ context.Context, tx *uow.Tx) error {
		attempts = tx.Attempt()
		return deadlock
	})
	kit.Is(t, err, deadlock)
	kit.Equal(t, "attempts", attempts, 2)
	kit.Equal(t, "it advises on the unit's locks", strings.Contains(err.Error(), "Options.Locks"), false)
	kit.Equal(t, "the log may quote it", strings.Contains(failure.Loggable(err), deadlock.Message), false)
}
