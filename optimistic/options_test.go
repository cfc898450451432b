package optimistic_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/optimistic"
	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
)

func errorOf[T any](_ T, err error) error { return err }

func TestWithTouch(t *testing.T) {
	t.Parallel()
	type stamped struct {
		ID, N, Rev int64
		UpdatedAt  time.Time
	}
	table := optimistic.NewTable[stamped](counterRows).WithTouch("updated_at").WithVersion("rev").WithTouch("seen", "updated_at")
	eachModeOn(t, schema+`; ALTER TABLE counters ADD rev int DEFAULT 0, ADD updated_at timestamptz DEFAULT 'epoch', ADD seen timestamptz`, func(t *testing.T, pool *pgxpool.Pool) {
		ctx := t.Context()
		kit.OK(t, pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error {
			stored, err := table.Update(ctx, tx, stamped{ID: 1})
			kit.OK(t, errors.Join(err,
				errorOf(table.Update(ctx, tx, stamped{ID: 2}, "n")),
				errorOf(table.Update(ctx, tx, stamped{ID: 3}, "updated_at")),
				errorOf(table.UpdateAll(ctx, tx, []stamped{{ID: 4}, {ID: 5}, {ID: 6}})),
				errorOf(table.Modify(ctx, tx, retry.Policy{}, 7, func(s *stamped) error { s.UpdatedAt = time.Time{}; return nil })),
				table.Check(ctx, tx, stamped{ID: 8}), table.Delete(ctx, tx, stamped{ID: 9})))
			kit.Equal(t, "the returned row has it", stored.UpdatedAt.Equal(kit.One[time.Time](t, tx, "SELECT now()")), true)
			kit.Equal(t, "touched", kit.One[[]int](t, tx, "SELECT array_agg(id ORDER BY id) FROM counters WHERE updated_at = now() AND seen = now()"), []int{1, 2, 3, 4, 5, 6, 7})
			return nil
		}))
	})
}

func TestARowThatFailsWhereIsNotFound(t *testing.T) {
	t.Parallel()
	counters := optimistic.NewTable[counter](counterRows.Where("n >= 0 AND counters.note <> 'gone' -- soft"))
	// Row 2 is gone. So is an older row 1, for the key is unique only among those that are not.
	eachModeOn(t, schema+`; ALTER TABLE counters DROP CONSTRAINT counters_pkey;
		UPDATE counters SET note = 'gone' WHERE id = 2; INSERT INTO counters VALUES (1, 0, 'gone', 0)`, func(t *testing.T, pool *pgxpool.Pool) {
		db, err := uow.New(pool, uow.Config{})
		kit.OK(t, err)
		kit.OK(t, db.Do(t.Context(), uow.Options{}, func(ctx context.Context, tx *uow.Tx) error {
			gone := counter{ID: 2}
			for _, err := range []error{
				errorOf(counters.UpdateAll(ctx, tx, []counter{{ID: 3}, gone, {ID: 4}})), errorOf(counters.Get(ctx, tx, 2)), errorOf(counters.Update(ctx, tx, gone)),
				errorOf(counters.Modify(ctx, tx, retry.Policy{}, 2, increment)), counters.Check(ctx, tx, gone), counters.Delete(ctx, tx, gone),
			} {
				kit.Is(t, err, optimistic.ErrNotFound)
				kit.Says(t, err, "the key 2 where (n >= 0")
			}
			return errors.Join(
				errorOf(counters.UpdateAll(ctx, tx, []counter{{ID: 1}, {ID: 3}})),
				errorOf(counters.Modify(ctx, tx, retry.Policy{}, 1, func(c *counter) error { c.Note = "gone"; return nil })),
				counters.Check(ctx, tx, counter{ID: 4}), counters.Delete(ctx, tx, counter{ID: 4}))
		}))
		kit.Equal(t, "versions", kit.One[[]int](t, pool, "SELECT array_agg(version ORDER BY id, version) FROM counters WHERE id <= 4"), []int{0, 2, 0, 1})
	})
}

func TestBadOptionsAreRefusedBeforeAnySQL(t *testing.T) {
	t.Parallel()
	q := &counting{}
	kit.Says(t, getError(t, q, optimistic.NewTable[counter](lockorder.By[int](counterRows, "n"))), "By may find several")
	kit.Says(t, getError(t, q, optimistic.NewTable[counter](counterRows.Where(" "))), "the condition is empty")
	kit.Says(t, getError(t, q, newCounters().WithTouch("id")), "WithTouch", "part of the key")
	kit.Says(t, getError(t, q, newCounters().WithTouch("version")), "WithTouch", "the version")
	kit.Says(t, getError(t, q, newCounters().WithTouch("")), "WithTouch", "empty")
	kit.Says(t, getError(t, q, optimistic.Table[counter, int64]{}.WithTouch("at")), "zero Table")
}

func TestCheckOfARowThatIsReplacedDuringTheWaitIsAConflict(t *testing.T) {
	t.Parallel()
	dsn := pgtest.NewDatabase(t, schema)
	pool := pgtest.Pool(t, dsn, 1)
	commit := kit.Hold(t, dsn, "DELETE FROM counters WHERE id = 1; INSERT INTO counters VALUES (1, 0, '', 1)")
	done := kit.Go(func() error {
		return pgx.BeginFunc(t.Context(), pool, func(tx pgx.Tx) error { return newCounters().Check(t.Context(), tx, counter{ID: 1}) })
	})
	pgtest.WaitBlocked(t, dsn, 1)
	commit()
	kit.Is(t, done(), optimistic.ErrConflict)
}
