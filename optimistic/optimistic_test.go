package optimistic_test

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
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
	"github.com/pguow/pguow/uowtest"
)

const schema = `CREATE TABLE counters (id bigint PRIMARY KEY, n int NOT NULL, note text NOT NULL DEFAULT '', version bigint, unmapped text DEFAULT 'kept');
	INSERT INTO counters (id, n, version) SELECT id, 0, 0 FROM generate_series(1, 40) id`

type counter struct {
	ID      int64
	N       int
	Note    string
	Version int64
}

var counterRows = lockorder.NewTable[int64]("counters", "id")

func newCounters() optimistic.Table[counter, int64] { return optimistic.NewTable[counter](counterRows) }

func increment(c *counter) error { c.N++; return nil }

func TestConcurrentIncrements(t *testing.T) {
	t.Parallel()
	const workers = 32
	db, counters, ctx := uowtest.Open(t, schema, uow.Config{}), newCounters(), t.Context()
	total := func(id int) int { return kit.One[int](t, db.Pool(), "SELECT n FROM counters WHERE id = $1", id) }
	run := func(add func(allRead func()) error) {
		allRead := kit.Barrier(workers)
		kit.OK(t, errors.Join(kit.Parallel(workers, func(int) error { return add(allRead) })...))
	}

	run(func(allRead func()) error {
		c, err := counters.Get(ctx, db.Pool(), 1)
		allRead()
		_, failed := db.Pool().Exec(ctx, "UPDATE counters SET n = $1 WHERE id = 1", c.N+1)
		return errors.Join(err, failed)
	})
	kit.Equal(t, "without a version, all but one are lost", total(1), 1)

	run(func(allRead func()) error {
		_, err := counters.Modify(ctx, db.Pool(), retry.Policy{}, 2, func(c *counter) error { allRead(); return increment(c) })
		return err
	})
	kit.Equal(t, "Modify on a pool", total(2), workers)

	run(func(allRead func()) error {
		_, err := uow.Run(ctx, db, uow.Options{}, uow.Work[counter, counter]{
			Read: func(ctx context.Context, q uow.Reader) (counter, error) {
				defer allRead()
				return counters.Get(ctx, q, 3)
			},
			Write: func(ctx context.Context, tx *uow.Tx, c counter) (counter, error) {
				c.N++
				return counters.Update(ctx, tx, c)
			},
		})
		return err
	})
	kit.Equal(t, "Update in a unit", total(3), workers)
}

func TestStaleAndMissingRowsAreDifferentErrors(t *testing.T) {
	t.Parallel()
	kit.EachMode(t, func(t *testing.T, mode pgx.QueryExecMode) {
		pool := kit.Pool(t, pgtest.NewDatabase(t, schema), func(c *pgxpool.Config) { c.ConnConfig.DefaultQueryExecMode = mode })
		counters, ctx := newCounters(), t.Context()
		kit.Exec(t, pool, "UPDATE counters SET version = 5 WHERE id = 1; UPDATE counters SET version = NULL WHERE id = 2")
		for name, write := range map[string]func(counter) error{
			"Update": func(c counter) error { _, err := counters.Update(ctx, pool, c); return err },
			"UpdateAll": func(c counter) error {
				_, err := counters.UpdateAll(ctx, pool, []counter{{ID: 3, N: 1}, c, {ID: 4, N: 1}})
				return err
			},
			"Delete": func(c counter) error { return counters.Delete(ctx, pool, c) },
			"Check": func(c counter) error {
				return pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error { return counters.Check(ctx, tx, c) })
			},
		} {
			conflict, _ := errors.AsType[*optimistic.ConflictError](write(counter{ID: 1, N: 1, Version: 4}))
			kit.Equal(t, name, conflict, &optimistic.ConflictError{Table: "counters", Key: int64(1), Expected: 4, Actual: 5})
			missing, null := write(counter{ID: 99}), write(counter{ID: 2, N: 1})
			kit.Is(t, missing, optimistic.ErrNotFound)
			kit.Says(t, null, "is NULL", "NOT NULL")
			kit.Equal(t, name+" retries", retry.Classify(errors.Join(missing, null)), retry.None)
		}
		kit.Equal(t, "rows untouched", kit.One[int](t, pool, "SELECT count(*) FROM counters WHERE n = 0"), 40)
		_, err := counters.Get(ctx, pool, 99)
		kit.Is(t, err, optimistic.ErrNotFound)
		_, err = counters.Get(ctx, pool, 2)
		kit.Says(t, err, "is NULL")

		given := []counter{{ID: 9, N: 9, Note: "it's"}, {ID: 1, N: 1, Version: 5}}
		stored, err := counters.UpdateAll(ctx, pool, given)
		kit.OK(t, err)
		kit.Equal(t, "stored", stored, []counter{{9, 9, "it's", 1}, {1, 1, "", 6}})
		kit.Equal(t, "the caller's version", given[0].Version, 0)
		one, err := counters.Update(ctx, pool, counter{ID: 9, N: 10, Note: "ignored", Version: 1}, "n")
		kit.OK(t, err)
		kit.Equal(t, "only the named column", one, counter{9, 10, "it's", 2})
		kit.OK(t, counters.Delete(ctx, pool, one))
		kit.Equal(t, "rows with the unmapped column intact", kit.One[int](t, pool, "SELECT count(*) FROM counters WHERE unmapped = 'kept'"), 39)
	})
}

// counting is a wrapper that offers nothing but Query.
type counting struct {
	pool       *pgxpool.Pool
	statements int
}

func (c *counting) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	c.statements++
	return c.pool.Query(ctx, sql, args...)
}

func TestASuccessfulUpdateIsOneStatement(t *testing.T) {
	t.Parallel()
	q, counters := &counting{pool: pgtest.Pool(t, pgtest.NewDatabase(t, schema), 1)}, newCounters()
	c, err := counters.Get(t.Context(), q, 1)
	kit.OK(t, err)
	c, err = counters.Update(t.Context(), q, c)
	kit.OK(t, err)
	_, err = counters.UpdateAll(t.Context(), q, []counter{c, {ID: 2}})
	kit.OK(t, err)
	kit.Equal(t, "statements for Get, Update and UpdateAll", q.statements, 3)
}

type (
	Stamps struct {
		Rev     int32
		Touched time.Time
	}
	place struct {
		Warehouse int
		Product   string `db:"Product Code"`
	}
	stock struct {
		place
		*Stamps
		Serial  int
		Units   int
		Doubled int
		Tags    []string
		Extra   struct{ Colour string }
		Cached  string `db:"-"`
		Parent  *stock `db:"-"`
	}
)

func TestEmbeddedStructsAndGeneratedColumns(t *testing.T) {
	t.Parallel()
	db := uowtest.Open(t, `CREATE SCHEMA "Shop"; CREATE TABLE "Shop"."order" (warehouse int, "Product Code" text, rev int NOT NULL DEFAULT 0,
		touched timestamptz NOT NULL DEFAULT now(), serial int GENERATED ALWAYS AS IDENTITY, units int, doubled int GENERATED ALWAYS AS (units * 2) STORED,
		tags text[], extra jsonb DEFAULT '{}', PRIMARY KEY (warehouse, "Product Code"));
		INSERT INTO "Shop"."order" (warehouse, "Product Code", units) VALUES (1, 'a', 1), (1, 'b', 1)`, uow.Config{})
	rows := lockorder.NewTable[place]("Shop.order", "warehouse", "Product Code")
	stocks, ctx, pool := optimistic.NewTable[stock](rows).WithVersion("rev"), t.Context(), db.Pool()

	a := stock{place: place{1, "a"}, Stamps: &Stamps{}, Units: 21, Tags: []string{"x"}, Cached: "mine"}
	a.Extra.Colour = "red"
	stored, err := stocks.Update(ctx, pool, a) // no Get came first
	kit.OK(t, err)
	kit.Equal(t, "stored", fmt.Sprint(stored.Doubled, stored.Rev, stored.Serial, stored.Tags, stored.Extra, stored.Cached), "42 1 1 [x] {red}mine")
	kit.Equal(t, "the caller's embedded struct", *a.Stamps, Stamps{})

	b, err := stocks.Get(ctx, pool, place{1, "b"})
	kit.OK(t, err)
	b.Units, b.Extra.Colour = 4, "blue"
	both, err := stocks.UpdateAll(ctx, pool, []stock{b, stored})
	kit.OK(t, err)
	kit.Equal(t, "both", fmt.Sprint(both[0].Doubled, both[0].Extra, both[1].Rev), "8 {blue} 2")

	t.Run("a column that stops being generated is written", func(t *testing.T) {
		kit.Exec(t, pool, `ALTER TABLE "Shop"."order" ALTER doubled DROP EXPRESSION`)
		stored, err := stocks.Modify(ctx, pool, retry.Policy{}, place{1, "b"}, func(s *stock) error { s.Doubled = 7; return nil })
		kit.OK(t, err)
		kit.Equal(t, "doubled", stored.Doubled, 7)
	})
	t.Run("a column that becomes generated is left out", func(t *testing.T) {
		kit.Exec(t, pool, `ALTER TABLE "Shop"."order" DROP doubled, ADD doubled int GENERATED ALWAYS AS (units * 2) STORED`)
		stored, err := uow.Value(ctx, db, uow.Options{}, func(ctx context.Context, tx *uow.Tx) (stock, error) {
			return stocks.Modify(ctx, tx, retry.Policy{}, place{1, "b"}, func(s *stock) error { s.Units = 5; return nil })
		})
		kit.OK(t, err)
		kit.Equal(t, "doubled", stored.Doubled, 10)
	})
}

func TestUpdateAllLocksInKeyOrderAndIsAllOrNone(t *testing.T) {
	t.Parallel()
	dsn := pgtest.NewDatabase(t, schema)
	pool, counters := pgtest.Pool(t, dsn, 2), newCounters()
	var rows []counter
	for id := int64(40); id > 0; id-- {
		rows = append(rows, counter{ID: id, N: 1})
	}
	commit := kit.Hold(t, dsn, "UPDATE counters SET version = 1 WHERE id = 4")
	done := kit.Go(func() error { _, err := counters.UpdateAll(t.Context(), pool, rows); return err })
	pgtest.WaitBlocked(t, dsn, 1)
	kit.Equal(t, "the first free row", kit.One[[]int](t, pool, "SELECT ARRAY[min(id), count(*)] FROM (SELECT id FROM counters FOR UPDATE SKIP LOCKED) free"), []int{5, 36})
	commit()
	kit.Is(t, done(), optimistic.ErrConflict)
	kit.Equal(t, "written", kit.One[int](t, pool, "SELECT sum(n) FROM counters"), 0)
}

func TestConflictsInAUnit(t *testing.T) {
	t.Parallel()
	dsn := pgtest.NewDatabase(t, schema)
	other, counters, ctx := pgtest.Pool(t, dsn, 1), newCounters(), t.Context()
	db, err := uow.New(pgtest.Pool(t, dsn, 1), uow.Config{})
	kit.OK(t, err)

	t.Run("the caller's stale version gets two attempts", func(t *testing.T) {
		attempts := 0
		err := db.Do(ctx, uow.Options{}, func(ctx context.Context, tx *uow.Tx) error {
			attempts++
			return counters.Delete(ctx, tx, counter{ID: 1, Version: 7})
		})
		kit.Is(t, err, optimistic.ErrConflict)
		kit.Equal(t, "attempts, exhausted", fmt.Sprint(attempts, errors.Is(err, retry.ErrExhausted)), "2 false")
	})
	t.Run("Modify restarts the unit and does not wait inside it", func(t *testing.T) {
		var attempts []int
		kit.OK(t, db.Do(ctx, uow.Options{}, func(ctx context.Context, tx *uow.Tx) error {
			_, err := counters.Modify(ctx, tx, retry.Policy{}, 2, func(c *counter) error {
				if attempts = append(attempts, tx.Attempt()); len(attempts) == 1 {
					kit.Exec(t, other, "UPDATE counters SET n = 10, version = 1 WHERE id = 2")
				}
				return increment(c)
			})
			return err
		}))
		kit.Equal(t, "attempts", attempts, []int{1, 2})
		kit.Equal(t, "n", kit.One[int](t, other, "SELECT n FROM counters WHERE id = 2"), 11)
	})
	t.Run("Check keeps writers out", func(t *testing.T) {
		kit.OK(t, db.Do(ctx, uow.Options{}, func(ctx context.Context, tx *uow.Tx) error {
			err := counters.Check(ctx, tx, counter{ID: 3})
			_, write := other.Exec(ctx, "SELECT FROM counters WHERE id = 3 FOR NO KEY UPDATE NOWAIT")
			kit.Code(t, write, "55P03")
			return err
		}))
	})
}

func getError[T, K any](t *testing.T, q *counting, table optimistic.Table[T, K]) error {
	var key K
	_, err := table.Get(t.Context(), q, key)
	return err
}

func TestBadInput(t *testing.T) {
	t.Parallel()
	pool, counters, ctx := pgtest.Pool(t, pgtest.NewDatabase(t, schema), 1), newCounters(), t.Context()
	q := &counting{pool: pool}
	type node struct {
		counter
		Next *node
	}
	kit.Says(t, getError(t, q, optimistic.Table[counter, int64]{}), "zero Table")
	kit.Says(t, getError(t, q, optimistic.NewTable[int](counterRows)), "must be a struct")
	kit.Says(t, getError(t, q, optimistic.NewTable[node](counterRows)), "contains itself")
	kit.Says(t, getError(t, q, optimistic.NewTable[struct{ ID int64 }](counterRows)), `column "version"`, "WithVersion")
	kit.Says(t, getError(t, q, optimistic.NewTable[struct{ Version int }](counterRows)), `column "id"`)
	kit.Says(t, getError(t, q, counters.WithVersion("note")), "must be an integer")
	kit.Says(t, getError(t, q, counters.WithVersion("id")), "no part of the key")
	kit.Says(t, getError(t, q, optimistic.NewTable[counter](lockorder.NewTable[string]("counters", "id"))), "give both one type")
	kit.Says(t, getError(t, q, optimistic.NewTable[counter](lockorder.NewTable[int64]("", "id"))), "empty")
	for _, column := range []string{"id", "version", "unmapped", "n = 1; --"} {
		_, err := counters.Update(ctx, q, counter{ID: 1}, column)
		kit.Says(t, err, "cannot update")
	}
	_, err := counters.UpdateAll(ctx, q, []counter{{ID: 1}, {ID: 2}, {ID: 1}})
	kit.Says(t, err, "two rows with one key")
	many := make([]counter, 22_000)
	for i := range many {
		many[i].ID = int64(i)
	}
	_, err = counters.UpdateAll(ctx, q, many, "n")
	kit.Says(t, err, "65,535")
	_, err = counters.Modify(ctx, q, retry.Policy{}, 1, nil)
	kit.Says(t, err, "nil")
	kit.Equal(t, "statements so far", q.statements, 0)

	kit.Says(t, counters.Check(ctx, q, counter{ID: 1}), "not a pool")
	kit.Says(t, getError(t, q, optimistic.NewTable[struct{ ID, Version, Typo int64 }](counterRows)), "typo", `db:"-"`)
	_, err = counters.Modify(ctx, q, retry.Policy{}, 1, func(c *counter) error { c.ID = 2; return nil })
	kit.Says(t, err, "changed the key or the version")
	own, calls := errors.New("own"), atomic.Int32{}
	_, err = counters.Modify(ctx, q, retry.Policy{}, 1, func(*counter) error { calls.Add(1); return own })
	kit.Equal(t, "the change's error, calls", fmt.Sprint(err == own, calls.Load()), "true 1") //nolint:errorlint // it must come back as it is
	kit.Equal(t, "versions", kit.One[int](t, pool, "SELECT sum(version) FROM counters"), 0)
}
