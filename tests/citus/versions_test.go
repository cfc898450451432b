package citus

import (
	"context"
	"errors"
	"testing"

	"github.com/georgysavva/scany/v2/pgxscan"
	"github.com/jackc/pgx/v5"

	. "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/optimistic"
	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
)

// places returns the ways to run fn, which commit if it returns nil.
func places(db *uow.DB) map[string]func(context.Context, func(context.Context, pgxscan.Querier) error) error {
	type work = func(context.Context, pgxscan.Querier) error
	return map[string]func(context.Context, work) error{
		"pool": func(ctx context.Context, fn work) error { return fn(ctx, db.Pool()) },
		"pgx": func(ctx context.Context, fn work) error {
			return pgx.BeginFunc(ctx, db.Pool(), func(tx pgx.Tx) error { return fn(ctx, tx) })
		},
		"unit": func(ctx context.Context, fn work) error {
			return db.Do(ctx, uow.Options{}, func(ctx context.Context, tx *uow.Tx) error { return fn(ctx, tx) })
		},
		"ambient": func(ctx context.Context, fn work) error {
			return db.Do(ctx, uow.Options{}, func(ctx context.Context, _ *uow.Tx) error { return fn(ctx, db.Ambient()) })
		},
	}
}

func TestVersionsOnEachKindOfTable(t *testing.T) {
	for name, layout := range layouts {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, uow.Config{}, accountsSchema, layout)
			r.eachMode(uow.Config{Retry: once}, func(t *testing.T, db *uow.DB) {
				for place, run := range places(db) {
					OK(t, run(t.Context(), func(ctx context.Context, q pgxscan.Querier) error {
						useVersions(ctx, t, q, place != "pool")
						return nil
					}))
				}
			})
			Equal(t, "balance", r.balance(2), 120)
		})
	}
}

func useVersions(ctx context.Context, t *testing.T, q pgxscan.Querier, inTransaction bool) {
	var rows []account
	for _, id := range []int64{9, 2, 5} {
		row, err := versioned.Get(ctx, q, id)
		OK(t, err)
		row.Balance++
		rows = append(rows, row)
	}
	stored, err := versioned.UpdateAll(ctx, q, rows)
	OK(t, err)
	Equal(t, "stored", stored[1], account{2, rows[1].Balance, rows[1].Version + 1})

	_, err = versioned.UpdateAll(ctx, q, []account{stored[1], rows[2]})
	if conflict, _ := errors.AsType[*optimistic.ConflictError](err); conflict == nil || conflict.Key != int64(5) {
		t.Errorf("got %v, want a conflict on account 5", err)
	}
	_, err = versioned.UpdateAll(ctx, q, []account{stored[1], {ID: 99}})
	Is(t, err, optimistic.ErrNotFound)
	_, err = versioned.Update(ctx, q, rows[0])
	Is(t, err, optimistic.ErrConflict)
	Is(t, versioned.Delete(ctx, q, rows[0]), optimistic.ErrConflict)
	if inTransaction {
		OK(t, versioned.Check(ctx, q, stored[1])) // so the calls that failed have written nothing
		Is(t, versioned.Check(ctx, q, rows[1]), optimistic.ErrConflict)
	}
	_, err = versioned.Modify(ctx, q, once, 5, func(a *account) error { a.Balance--; return nil })
	OK(t, err)
}

func TestUpdateAllLocksInOrderAndIsAllOrNone(t *testing.T) {
	r := newRig(t, uow.Config{Retry: once}, accountsSchema, distribute)
	for _, run := range places(r.db) {
		commit := Hold(t, r.dsn, `UPDATE accounts SET version = 1 WHERE id = 2`)
		wait := Go(func() error {
			return run(t.Context(), func(ctx context.Context, q pgxscan.Querier) error {
				_, err := versioned.UpdateAll(ctx, q, []account{{ID: 3}, {ID: 2}, {ID: 1}})
				return err
			})
		})
		r.awaitBlocked()
		Equal(t, "rows 1 and 3 are locked", []bool{r.locked(`accounts WHERE id = 1`), r.locked(`accounts WHERE id = 3`)}, []bool{true, false})
		commit()
		Is(t, wait(), optimistic.ErrConflict)
		Equal(t, "balance", r.balance(1), 100)
		Exec(t, r.side, `UPDATE accounts SET version = 0`)
	}
	_, err := versioned.UpdateAll(t.Context(), r.db.Ambient(), []account{{ID: 3}, {ID: 2}})
	Says(t, err, "Citus", "pass a Tx")
}

func TestUpdateAllOnATableThatCitusTakesWhileTheServiceRuns(t *testing.T) {
	for _, name := range []string{"distributed", "reference", "local, known to Citus"} {
		t.Run(name, func(t *testing.T) {
			r := onCluster(t, uow.Config{}, accountsSchema)
			Exec(t, r.side, layouts[name])
			OK(t, r.db.Do(t.Context(), uow.Options{}, func(ctx context.Context, tx *uow.Tx) error {
				_, err := versioned.UpdateAll(ctx, tx, []account{{ID: 1, Balance: 7}, {ID: 2, Balance: 7}})
				return err
			}))
			Equal(t, "balance", r.balance(2), 7)
		})
	}
}

// overtaken runs a function between sending a query and reading its answer.
type overtaken struct {
	pgxscan.Querier
	by func()
}

func (q overtaken) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	defer q.by()
	return q.Querier.Query(ctx, sql, args...)
}

func TestCallsThatMeetANewlyDistributedTableTogetherMayAllRetry(t *testing.T) {
	r := onCluster(t, uow.Config{}, accountsSchema)
	Exec(t, r.side, distribute)
	q := overtaken{r.db.Pool(), func() { OK(t, transfer(t.Context(), r.db, 3, 4)) }}
	_, err := versioned.UpdateAll(t.Context(), q, []account{{ID: 1}, {ID: 2}}, "balance")
	Equal(t, "reason to retry", retry.Classify(err), retry.StalePlan)
}
