package lockorder_test

import (
	"context"
	"fmt"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/retry"
)

const cardSchema = `CREATE TABLE cards (id bigint PRIMARY KEY, code text UNIQUE, owner int, spent_30d int, "createdBy" int, "home.city" text, history jsonb);
	INSERT INTO cards SELECT n, 'c' || n, n % 20, n * 10, 7, 'Oslo', '{}' FROM generate_series(1, 30) n;`

type card struct {
	ID    int64
	Spent int `db:"spent_30d"`
}

var (
	cards        = table("cards")
	cardsByCode  = lockorder.By[string](cards, "code")
	cardsByOwner = lockorder.By[int](cards, "owner")
)

func eachModeOn(t *testing.T, schema string, test func(*testing.T, *pgxpool.Pool)) {
	dsn := pgtest.NewDatabase(t, schema)
	kit.EachMode(t, func(t *testing.T, mode pgx.QueryExecMode) {
		test(t, kit.Pool(t, dsn, func(c *pgxpool.Config) { c.ConnConfig.DefaultQueryExecMode = mode }))
	})
}

func TestIntoAStructOrAMap(t *testing.T) {
	t.Parallel()
	eachModeOn(t, cardSchema, func(t *testing.T, pool *pgxpool.Pool) {
		for _, others := range [][]int64{nil, span(5, 30)} { // few keys and many are sent in different ways
			one, absent, pointer := card{}, card{9, 9}, &card{9, 9}
			old := map[int64]card{9: {}}
			byID, byCode := old, map[string]*card(nil)
			kit.OK(t, acquire(t, pool, cards.ForUpdate(others...), cards.ForUpdate(2, 2).Into(&one), cards.ForUpdate(99).AllowMissing().Into(&absent),
				cards.ForUpdate(99).AllowMissing().Into(&pointer), cards.ForUpdate(3, 1, 99).AllowMissing().Into(&byID)))
			kit.Equal(t, "structs", []any{one, absent, pointer}, []any{card{2, 20}, card{}, (*card)(nil)})
			kit.Equal(t, "by id", byID, map[int64]card{1: {1, 10}, 3: {3, 30}})
			kit.Equal(t, "the old map", old, map[int64]card{9: {}})

			var all []card
			kit.OK(t, acquire(t, pool, cards.ForUpdate(others...), cardsByCode.ForUpdate("c4", "c1").Into(&byCode), cardsByOwner.ForUpdate(15).Into(&pointer),
				cardsByOwner.ForUpdate(2, 1).Into(&all), cards.ForUpdate(21, 3).Into(&all)))
			kit.Equal(t, "by code", byCode, map[string]*card{"c1": {1, 10}, "c4": {4, 40}})
			kit.Equal(t, "by a column that is not unique", pointer, &card{15, 150})
			kit.Equal(t, "each row once", all, []card{{1, 10}, {2, 20}, {3, 30}, {21, 210}, {22, 220}})

			kit.Says(t, acquire(t, pool, cards.ForUpdate(others...), cardsByOwner.ForUpdate(1).Into(&one)), "several rows", "pass a slice")
			kit.Says(t, acquire(t, pool, cards.ForUpdate(others...), cardsByOwner.ForUpdate(1).Into(new(map[int]card))), "several rows")
		}
	})
}

func TestAFieldThatResemblesAColumnIsAnError(t *testing.T) {
	t.Parallel()
	type Usage struct{ Spent30d int }
	eachModeOn(t, cardSchema, func(t *testing.T, pool *pgxpool.Pool) {
		for into, tag := range map[any]string{
			new(struct{ ID, Spent30d int }):    `db:"spent_30d"`,
			new([]struct{ Usage }):             `db:"spent_30d"`,
			new(map[int64]*Usage):              `db:"spent_30d"`,
			new([]struct{ ID, CreatedBy int }): `db:"createdBy"`,
		} {
			for range 2 { // the second check travels with the lock
				kit.Says(t, acquire(t, pool, cards.ForUpdate(1).Into(into)), "would stay zero", tag)
			}
		}
		var row struct {
			card
			Spent30d, Memo, T, Xmin int
			Home                    struct{ City string }
		}
		kit.OK(t, acquire(t, pool, cards.ForUpdate(1).Into(&row)))
		kit.Equal(t, "fields without a column stay zero", fmt.Sprint(row), "{{1 10} 0 0 0 0 {Oslo}}")
		kit.Code(t, acquire(t, pool, cards.Where("memo IS NULL").ForUpdate(1).Into(&row)), "42703")
	})
}

func TestIntoFetchesOnlyTheColumnsThatItMaps(t *testing.T) {
	t.Parallel()
	pool := pgtest.Pool(t, pgtest.NewDatabase(t, cardSchema+`CREATE VIEW costly AS SELECT id, spent_30d, 1 / (id - id) AS fails FROM cards`), 1)
	for _, keys := range [][]int64{{1}, span(1, 30)} {
		kit.OK(t, acquire(t, pool, table("costly").ForUpdate(keys...).Into(new([]card))))
		kit.Code(t, acquire(t, pool, table("costly").ForUpdate(keys...).Into(new([]map[string]any))), "22012")
	}
}

// keeper prepares each statement of a batch once and for good, as PgBouncer does from version 1.24.
type keeper struct{ pgx.Tx }

func (k keeper) SendBatch(ctx context.Context, batch *pgx.Batch) pgx.BatchResults {
	for _, q := range batch.QueuedQueries {
		_, _ = k.Prepare(ctx, q.SQL, q.SQL) // the batch reports the same error
	}
	return k.Tx.SendBatch(ctx, batch)
}

func TestIntoOutlivesMigrationsThoughStatementsStayPrepared(t *testing.T) {
	t.Parallel()
	pool := pgtest.Pool(t, pgtest.NewDatabase(t, tables("migrated")), 1)
	var row numbered
	lock := func() error {
		return pgx.BeginFunc(t.Context(), pool, func(tx pgx.Tx) error {
			return lockorder.Acquire(t.Context(), keeper{tx}, table("migrated").ForUpdate(1).Into(&row))
		})
	}
	kit.OK(t, lock())
	kit.Exec(t, pool, "ALTER TABLE migrated ADD extra int")
	kit.OK(t, lock())
	kit.Exec(t, pool, "ALTER TABLE migrated ALTER n TYPE bigint")
	kit.Equal(t, "reason", retry.Classify(lock()), retry.StalePlan)
	kit.OK(t, lock())
	kit.Equal(t, "row", row, numbered{1})
}
