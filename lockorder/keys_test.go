package lockorder_test

import (
	"database/sql/driver"
	"errors"
	"fmt"
	"math"
	"net/netip"
	"testing"
	"time"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/lockorder"
)

func acquire(t *testing.T, pool *pgxpool.Pool, set ...lockorder.Lock) error {
	return pgx.BeginFunc(t.Context(), pool, func(tx pgx.Tx) error { return lockorder.Acquire(t.Context(), tx, set...) })
}

type numbered struct{ N int }

// keyCase has rows 1 to 40 in a table whose key is value(n), and spells the same keys in Go.
func keyCase[K any](t *testing.T, pool *pgxpool.Pool, columnType, value string, key func(n int) K) {
	t.Run(fmt.Sprintf("%T as %s", key(1), columnType), func(t *testing.T) {
		name := fmt.Sprintf("t%d", kit.One[int](t, pool, "SELECT nextval('tables')"))
		kit.Exec(t, pool, fmt.Sprintf(`CREATE TABLE %[1]s (id %[2]s PRIMARY KEY, n int); INSERT INTO %[1]s SELECT (%[3]s)::%[2]s, n FROM generate_series(1, 40) n`, name, columnType, value))
		checkKeys(t, pool, name, "id", lockorder.NewTable[K](name, "id"), key)
	})
}

// checkKeys locks few keys and many, which are sent in different ways.
func checkKeys[K any](t *testing.T, pool *pgxpool.Pool, name, order string, table lockorder.Table[K], key func(n int) K) {
	for _, count := range []int{1, 3, 16, 30} {
		var keys []K
		for n := count; n > 0; n-- {
			keys = append(keys, key(n))
		}
		var rows []numbered
		var got []int
		tx, err := pool.Begin(t.Context())
		kit.OK(t, err)
		kit.OK(t, lockorder.Acquire(t.Context(), tx, table.ForUpdate(keys...).Into(&rows)))
		free := kit.One[int](t, pool, "SELECT count(*) FROM (SELECT FROM "+name+" FOR UPDATE SKIP LOCKED) free")
		kit.OK(t, tx.Rollback(t.Context()))
		for _, row := range rows {
			got = append(got, row.N)
		}
		kit.Equal(t, "rows left unlocked", free, 40-count)
		kit.Equal(t, "rows", got, kit.One[[]int](t, pool, "SELECT array_agg(n ORDER BY "+order+") FROM "+name+" WHERE n <= $1", count))

		err = acquire(t, pool, table.ForShare(append(keys, key(41))...))
		kit.Is(t, err, lockorder.ErrMissing)
		if missing, ok := errors.AsType[*lockorder.MissingError](err); ok {
			kit.Equal(t, "missing", missing.Keys, []any{key(41)})
		}
	}
}

type (
	accountID int32
	label     string
	sku       struct{ number int }
	level     int
)

func (s sku) Value() (driver.Value, error)    { return fmt.Sprint("SKU-", s.number), nil }
func (l *level) Value() (driver.Value, error) { return fmt.Sprint("l", int(*l)), nil }

func TestKeyTypesAndTableNamesInEveryMode(t *testing.T) {
	t.Parallel()
	id := func(n int) uuid.UUID { return uuid.MustParse(fmt.Sprintf("%032x", n*1000)) }
	const idSQL = "lpad(to_hex(n * 1000), 32, '0')"
	moment := func(n int) time.Time { return time.Date(2026, 1, n, 23, 30, 0, 123456789, time.FixedZone("", -5*3600)) }
	kit.EachMode(t, func(t *testing.T, mode pgx.QueryExecMode) {
		dsn := pgtest.NewDatabase(t, `CREATE SEQUENCE tables; CREATE DOMAIN code AS text; CREATE SCHEMA "Back Office";
			DO $$ BEGIN EXECUTE (SELECT format('CREATE TYPE level AS ENUM (%s)', string_agg(quote_literal('l' || n), ',' ORDER BY n DESC)) FROM generate_series(1, 41) n); END $$`)
		pool := kit.Pool(t, dsn, func(c *pgxpool.Config) { c.ConnConfig.DefaultQueryExecMode = mode })

		keyCase(t, pool, "bigint", "n - 20", func(n int) int64 { return int64(n - 20) })
		keyCase(t, pool, "smallint", "n", func(n int) int { return n })
		keyCase(t, pool, "int", "n", func(n int) accountID { return accountID(n) })
		keyCase(t, pool, "numeric", "9223372036854775800::numeric + n", func(n int) uint64 { return math.MaxInt64 - 7 + uint64(n) })
		keyCase(t, pool, "text", `n || ' "{,}''\ é'`, func(n int) string { return fmt.Sprint(n, ` "{,}'\ é`) })
		keyCase(t, pool, "varchar(3)", "'k' || n", func(n int) label { return label(fmt.Sprint("k", n)) })
		keyCase(t, pool, "char(5)", "n", func(n int) string { return fmt.Sprint(n) })
		keyCase(t, pool, "code", "'SKU-' || n", func(n int) sku { return sku{n} })
		keyCase(t, pool, "uuid", idSQL, func(n int) string { return id(n).String() })
		keyCase(t, pool, "uuid", idSQL, func(n int) [16]byte { return id(n) })
		keyCase(t, pool, "uuid", idSQL, id)
		keyCase(t, pool, "uuid", idSQL, func(n int) pgtype.UUID { return pgtype.UUID{Bytes: id(n), Valid: true} })
		keyCase(t, pool, "bigint", "n", func(n int) pgtype.Int8 { return pgtype.Int8{Int64: int64(n), Valid: true} })
		keyCase(t, pool, "bytea", "int4send(n)", func(n int) []byte { return []byte{0, 0, 0, byte(n)} })
		keyCase(t, pool, "timestamptz", "'2025-12-31 23:30:00.123456-05'::timestamptz + n * interval '24h'", moment)
		keyCase(t, pool, "timestamp", "'2025-12-31 23:30:00.123456'::timestamp + n * interval '24h'", moment)
		keyCase(t, pool, "date", "'2025-12-31'::date + n", moment)
		keyCase(t, pool, "level", "'l' || n", func(n int) label { return label(fmt.Sprint("l", n)) })
		keyCase(t, pool, "level", "'l' || n", func(n int) level { return level(n) })
		keyCase(t, pool, "inet", "'192.0.2.' || n", func(n int) netip.Addr { return netip.AddrFrom4([4]byte{192, 0, 2, byte(n)}) })

		for name, quoted := range map[string]string{
			"Back Office.Ledger": `"Back Office"."Ledger"`, "order": `"order"`, "line": "line", "t": "t", `a"; DROP TABLE t; --`: `"a""; DROP TABLE t; --"`,
		} {
			t.Run(name, func(t *testing.T) {
				kit.Exec(t, pool, fmt.Sprintf(`CREATE TABLE %[1]s ("Select" text PRIMARY KEY, n int, t int, k int); INSERT INTO %[1]s SELECT n, n FROM generate_series(1, 40) n`, quoted))
				checkKeys(t, pool, quoted, `"Select"`, lockorder.NewTable[string](name, "Select"), func(n int) string { return fmt.Sprint(n) })
			})
		}
		t.Run("composite and partitioned", func(t *testing.T) {
			kit.Exec(t, pool, `CREATE TABLE stock (warehouse int, product uuid, n int, PRIMARY KEY (warehouse, product)) PARTITION BY HASH (warehouse);
				CREATE TABLE stock0 PARTITION OF stock FOR VALUES WITH (MODULUS 2, REMAINDER 0);
				CREATE TABLE stock1 PARTITION OF stock FOR VALUES WITH (MODULUS 2, REMAINDER 1);
				INSERT INTO stock SELECT n % 5, (`+idSQL+`)::uuid, n FROM generate_series(1, 40) n`)
			type key struct {
				Warehouse int
				product   uuid.UUID
			}
			checkKeys(t, pool, "stock", "warehouse, product", lockorder.NewTable[key]("stock", "warehouse", "product"), func(n int) key { return key{n % 5, id(n)} })
		})
	})
}
