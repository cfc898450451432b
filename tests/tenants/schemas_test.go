package tenants

import (
	"context"
	"fmt"
	"runtime"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/optimistic"
	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
)

// A balance is an integer in a, and a numeric in b. Sent as a's type, b's 12.5 would arrive as 12.
func TestSchemasDoNotShareTheTypesOfParameters(t *testing.T) {
	t.Parallel()
	const setSQL = `UPDATE accounts SET balance = $1 WHERE id = 1`
	writes := map[string]func(context.Context, *uow.DB, float64) error{
		"Exec": func(ctx context.Context, db *uow.DB, n float64) error { return db.Do(ctx, plain, executing(setSQL, n)) },
		"Apply": func(ctx context.Context, db *uow.DB, n float64) error {
			return db.Apply(ctx, plain, uow.SQL(setSQL, n))
		},
		"CALL": func(ctx context.Context, db *uow.DB, n float64) error {
			return db.Do(ctx, plain, executing(`CALL set_balance($1)`, n))
		},
		"queued CALL": func(ctx context.Context, db *uow.DB, n float64) error {
			return db.Do(ctx, plain, queuing(`CALL set_balance($1)`, n))
		},
		"with options": func(ctx context.Context, db *uow.DB, n float64) error {
			return db.Do(ctx, plain, func(ctx context.Context, tx *uow.Tx) error {
				return tx.QueryRow(ctx, setSQL+` RETURNING id`, pgx.QueryResultFormats{pgx.TextFormatCode}, n).Scan(nil)
			})
		},
		"queued in a joined unit": func(ctx context.Context, db *uow.DB, n float64) error {
			own, _ := fromContext(ctx)
			return db.Do(with(ctx, nil), plain, inner(uow.Options{Join: true, Settings: own}, queuing(setSQL, n)))
		},
		"CopyFrom": func(ctx context.Context, db *uow.DB, n float64) error {
			return db.Do(ctx, plain, steps(queuing(`DELETE FROM accounts WHERE id = 1`), func(ctx context.Context, tx *uow.Tx) error {
				return errorOf(tx.CopyFrom(ctx, pgx.Identifier{"accounts"}, []string{"tenant", "id", "balance"}, pgx.CopyFromRows([][]any{{"", 1, n}})))
			}))
		},
	}
	for _, way := range []tenancy{bySchema, byRolesSchema} {
		t.Run(way.name, func(t *testing.T) {
			s := newSite(t, way)
			kit.Exec(t, s.admin, `CREATE PROCEDURE a.set_balance(bigint) LANGUAGE sql AS 'UPDATE a.accounts SET balance = $1 WHERE id = 1';
				CREATE PROCEDURE b.set_balance(numeric) LANGUAGE sql AS 'UPDATE b.accounts SET balance = $1 WHERE id = 1'`)
			want := func(t *testing.T, what, balances string) {
				t.Helper()
				const sql = `SELECT a.balance || ' ' || b.balance FROM a.accounts a JOIN b.accounts b USING (id) WHERE id = 1`
				kit.Equal(t, what, kit.One[string](t, s.admin, sql), balances)
				kit.Exec(t, s.admin, `UPDATE a.accounts SET balance = 0; UPDATE b.accounts SET balance = 0`)
			}
			s.eachMode(t, func(t *testing.T, r route) {
				db := r.open(t)
				for name, write := range writes {
					kit.Is(t, write(s.as(t.Context(), "a"), db, 7), nil)
					kit.Is(t, write(s.as(t.Context(), "b"), db, 12.5), nil)
					want(t, name, "7 12.5")
				}
			})
			t.Run("plain pgx does", func(t *testing.T) {
				pool := s.direct().pool(t, 1)
				for i, n := range []float64{7, 12.5} {
					kit.OK(t, pgx.BeginFunc(t.Context(), pool, func(tx pgx.Tx) error {
						for name, value := range s.of("ab"[i : i+1]) {
							kit.OK(t, errorOf(tx.Exec(t.Context(), `SELECT set_config($1, $2, true)`, name, value)))
						}
						return errorOf(tx.Exec(t.Context(), setSQL, n))
					}))
				}
				want(t, "balances", "7 12")
			})
		})
	}
}

type order struct {
	ID, Version int64
	State       string
}

func TestAnEnumAndOtherColumnsInEachSchema(t *testing.T) {
	t.Parallel()
	s := newSite(t, bySchema)
	for _, tenant := range []string{"a", "b"} {
		kit.Exec(t, s.admin, strings.ReplaceAll(`CREATE TYPE @.state AS ENUM ('new', 'paid');
			CREATE TABLE @.orders (id bigint PRIMARY KEY, version bigint NOT NULL, state @.state, only_in_@ int);
			INSERT INTO @.orders VALUES (1, 0, 'new'), (2, 0, 'new')`, "@", tenant))
	}
	orders := lockorder.NewTable[int64]("orders", "id")
	versions := optimistic.NewTable[order, int64](orders)
	const setSQL = `UPDATE orders SET state = $1`
	for name, policy := range map[string]retry.Policy{"default retries": {}, "retries off": noRetries} {
		t.Run(name, func(t *testing.T) {
			s.eachRoute(t, func(t *testing.T, r route) {
				db := newDB(t, r.pool(t, 1), uow.Config{Retry: policy})
				for _, tenant := range []string{"a", "b", "a", "b"} {
					ctx := s.as(t.Context(), tenant)
					kit.OK(t, db.Apply(ctx, declaring(orders.ForNoKeyUpdate(1)), uow.SQL(setSQL, "new")))
					var whole []map[string]any
					calls := 0
					kit.OK(t, errorOf(uow.Run(ctx, db, declaring(orders.ForNoKeyUpdate(1, 2).Into(&whole)), uow.Work[[]order, []order]{
						Read: func(ctx context.Context, q uow.Reader) ([]order, error) {
							calls++
							return uow.Select[order](ctx, q, `SELECT id, version, state FROM orders WHERE state = $1`, "new")
						},
						Write: func(ctx context.Context, tx *uow.Tx, rows []order) ([]order, error) {
							if err := tx.Lock(ctx, lockorder.By[string](orders, "state").ForNoKeyUpdate("new").Into(&rows)); err != nil {
								return nil, err
							}
							rows[0].State, rows[1].State = "paid", "paid"
							return versions.UpdateAll(ctx, tx, rows)
						},
					})))
					_, own := whole[0]["only_in_"+tenant]
					kit.Equal(t, "has its own column, and attempts", []any{own, calls}, []any{true, 1})
					kit.Equal(t, "paid", kit.One[int](t, s.admin, `SELECT count(*) FROM `+tenant+`.orders WHERE state = 'paid'`), 2)
				}
			})
		})
	}
}

func TestAColumnThatOnlyOneSchemaGenerates(t *testing.T) {
	t.Parallel()
	s := newSite(t, bySchema)
	kit.Exec(t, s.admin, `ALTER TABLE a.accounts DROP balance, ADD balance bigint GENERATED ALWAYS AS (id * 100) STORED`)
	db := newDB(t, s.direct().pool(t, 1), uow.Config{})
	table := optimistic.NewTable[account, int64](accounts)
	for round := range int64(2) {
		for tenant, want := range map[string]int64{"a": 100, "b": 5 + round} {
			stored, err := uow.Value(s.as(t.Context(), tenant), db, plain, func(ctx context.Context, tx *uow.Tx) (account, error) {
				return table.Update(ctx, tx, account{tenant, 1, 5 + round, round})
			})
			kit.OK(t, err)
			kit.Equal(t, "balance", stored.Balance, want)
		}
	}
}

func TestAPreparedStatementKeepsItsName(t *testing.T) {
	t.Parallel()
	s := newSite(t, bySchema)
	kit.OK(t, s.direct().open(t).Do(s.as(t.Context(), "b"), plain, func(ctx context.Context, tx *uow.Tx) error {
		kit.OK(t, errorOf(tx.Pgx().Prepare(ctx, "add one", addSQL)))
		var batch pgx.Batch
		batch.Queue("add one", 1)
		kit.OK(t, tx.SendBatch(ctx, &batch).Close())
		return steps(executing("add one", 2), queuing("add one", 3))(ctx, tx)
	}))
	s.wantAudit(t, updated("b", 1), updated("b", 2), updated("b", 3))
}

// visitor returns a function that makes the schema n, with an enum of its own, and runs a unit in it.
func visitor(t testing.TB, configure ...func(*pgxpool.Config)) (*uow.DB, func(n int)) {
	s := newSite(t, tenancy{})
	db := newDB(t, s.direct().pool(t, 1, configure...), uow.Config{Retry: noRetries})
	return db, func(n int) {
		schema := fmt.Sprint("tenant_", n)
		kit.Exec(t, s.admin, strings.ReplaceAll(`CREATE SCHEMA @; GRANT USAGE ON SCHEMA @ TO app; CREATE TYPE @.state AS ENUM ('new', 'paid');
			CREATE TABLE @.accounts (id bigint, version bigint, state @.state); INSERT INTO @.accounts VALUES (1, 0, 'new')`, "@", schema))
		var row order
		ctx := with(t.Context(), map[string]string{"search_path": schema})
		kit.OK(t, db.Do(ctx, declaring(accounts.ForNoKeyUpdate(1).Into(&row)), queuing(`UPDATE accounts SET state = $1`, "paid")))
	}
}

func TestManySchemasLeaveABoundedNumberOfStatements(t *testing.T) {
	t.Parallel()
	const capacity = 16
	db, visit := visitor(t, func(c *pgxpool.Config) { c.ConnConfig.StatementCacheCapacity = capacity })
	for n := range 5 * capacity {
		visit(n)
	}
	if n := kit.One[int](t, db.Pool(), `SELECT count(*) FROM pg_prepared_statements`, pgx.QueryExecModeExec); n < capacity/2 || n > capacity {
		t.Errorf("%d statements are prepared, with room for %d", n, capacity)
	}
}

// BenchmarkSchemas reports what the client keeps after a unit in each of b.N schemas. Compare -benchtime 1000x and 10000x.
func BenchmarkSchemas(b *testing.B) {
	heap := func() float64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.GC() // empties the sync.Pools
		runtime.ReadMemStats(&stats)
		return float64(stats.HeapAlloc)
	}
	db, visit := visitor(b)
	visit(0)
	before, n := heap(), 1
	for ; b.Loop(); n++ {
		visit(n)
	}
	b.ReportMetric((heap()-before)/1024, "kB-kept")
	runtime.KeepAlive(db)
}
