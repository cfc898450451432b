package main

import (
	"context"
	"errors"
	"strings"
	"testing"

	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/uow"
	"github.com/pguow/pguow/uowtest"
)

// checked returns a function that runs requests one after another, on fresh tables, and returns what CheckLocks reports.
func checked(t *testing.T) func(t *testing.T, schema string, requests ...request) string {
	dsn := uowtest.NewDatabase(t, "")
	return func(t *testing.T, schema string, requests ...request) string {
		db, err := uow.Open(t.Context(), dsn, untimed)
		kit.OK(t, err)
		defer db.Close()
		readPool, err := uow.Open(t.Context(), dsn, untimed)
		kit.OK(t, err)
		defer readPool.Close()
		kit.Exec(t, db.Pool(), dropTables+schema)
		r := kit.Record(t)
		s := &service{pool: db.Pool(), db: uowtest.CheckLocks(r, db), readPool: readPool.Pool(), gateway: startGateway()}
		defer s.gateway.close()
		for _, serve := range requests {
			if err := serve(t.Context(), s); !errors.Is(err, errDeclined) {
				kit.OK(t, err)
			}
		}
		reports, _ := r.End()
		return strings.Join(reports, "\n")
	}
}

func TestCheckLocksIsSilentInTheFixedForms(t *testing.T) {
	t.Parallel()
	run := checked(t)
	for _, e := range gallery {
		for _, f := range e.forms {
			if f.kind == fixed {
				t.Run(e.name+"/"+f.title, func(t *testing.T) {
					for _, r := range f.requests[:min(2, len(f.requests))] {
						kit.Equal(t, "reports", run(t, e.schema+";"+f.alter, r), "")
					}
				})
			}
		}
	}
}

func TestCheckLocksReportsTheOrderingFaults(t *testing.T) {
	t.Parallel()
	unit := func(fn func(context.Context, *uow.Tx) error, locks ...lockorder.Lock) request {
		return func(ctx context.Context, s *service) error { return s.db.Do(ctx, uow.Options{Locks: locks}, fn) }
	}
	move := func(_ context.Context, tx *uow.Tx) error {
		tx.Queue(adjustStock, "north", 7, -1)
		tx.Queue(adjustStock, "south", 7, 1)
		return nil
	}
	backfill := func(_ context.Context, tx *uow.Tx) error {
		tx.Queue(`UPDATE users SET email_key = lower(email) WHERE id <= 1000`)
		return nil
	}
	const (
		oldTags = `; INSERT INTO tags VALUES ('apple', 1), ('mango', 1), ('zest', 1)`
		onStock = `("stock", "warehouse", "product").ForNoKeyUpdate(`
		onTags  = `NewTable[string]("tags", "name").ForNoKeyUpdate(`
	)
	run := checked(t)
	for _, c := range []struct {
		name, schema string
		requests     []request
		want         string
	}{
		{"a transfer declares nothing", stockTransfer.schema, []request{unit(move)}, onStock},
		{"a transfer declares its source", stockTransfer.schema, []request{unit(move, stock.ForNoKeyUpdate(stockKey{"north", 7}))}, onStock},
		{"an upsert in chunks", bulkUpsert.schema + oldTags, []request{unit(inChunks[0].write)}, onTags},
		{"an upsert in one statement", bulkUpsert.schema + oldTags, []request{unit(inOneStatement[1].write)}, onTags},
		{"a backfill locks nothing", hugeUpdate.schema, []request{unit(backfill)}, `("users", "id").ForNoKeyUpdate(`},
		{"a trigger's row has an earlier rank", foreignCode.schema, []request{fixedCreditInTheirOrder, fixedCredit}, `("branches", "id").WithRank(-1).ForNoKeyUpdate(`},
		// These two are safe only while every writer of the table does the same, which one run cannot show.
		{"a sorted upsert of old rows", bulkUpsert.schema + oldTags, each(fixedImportSorted, inChunks[0]), onTags},
		{"an upsert of old rows under advisory locks", bulkUpsert.schema + oldTags, each(fixedImportDeclared, inChunks[0]), onTags},
	} {
		t.Run(c.name, func(t *testing.T) { kit.Says(t, errors.New(run(t, c.schema, c.requests...)), c.want) })
	}
	t.Run("a foreign key's lock is not seen", func(t *testing.T) {
		redeem := func(_ context.Context, tx *uow.Tx) error {
			tx.Queue(insertRedemption)
			tx.Queue(`SELECT FROM coupons WHERE id = 1 FOR UPDATE`)
			tx.Queue(useCoupon)
			return nil
		}
		kit.Equal(t, "reports", run(t, foreignKey.schema, unit(redeem)), "")
	})
}
