package orms

import (
	"context"
	"regexp"
	"testing"

	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/uow"
	"github.com/pguow/pguow/uowtest"
)

// The line is the store's own: neither the library's nor one that it has generated.
var storesLine = regexp.MustCompile(`at (gorm|bun|ent|sqlx|sqlc)\.go:\d+ \(called from checklocks_test\.go:\d+\) it changes a row of accounts that it has not locked`)

func checksLocks(t *testing.T, r *rig) {
	reportsOf := func(fn func() error) []string {
		recorder := kit.Record(t)
		uowtest.CheckLocks(recorder, r.db)
		kit.OK(t, fn())
		reports, _ := recorder.End()
		return reports
	}
	kit.Equal(t, "reports of a transfer", reportsOf(func() error { return NewBank(r.db, r.store).Transfer(t.Context(), 1, 2, 30) }), nil)
	kit.Equal(t, "reports of a new row, and of one that a savepoint has freed", reportsOf(func() error {
		return r.unit(t, func(ctx context.Context, _ *uow.Tx) error {
			kit.Is(t, r.store.Atomically(ctx, func(s Store) error {
				kit.OK(t, s.Add(ctx, 2, 1))
				return errRefused
			}), errRefused)
			kit.OK(t, r.store.Create(ctx, 3, 0))
			kit.OK(t, r.store.Add(ctx, 1, 1))
			return r.store.Add(ctx, 3, 1)
		})
	}), nil)
	reports := reportsOf(func() error {
		return r.db.Do(t.Context(), uow.Options{Locks: lockorder.Set{accounts.ForNoKeyUpdate(1)}}, func(ctx context.Context, _ *uow.Tx) error {
			return r.store.Add(ctx, 2, 1)
		})
	})
	if len(reports) != 1 || !storesLine.MatchString(reports[0]) {
		t.Errorf("got %q, want one report that matches %v", reports, storesLine)
	}
	r.committed(t, 71, 131, 1)
}
