package uowsql_test

import (
	"context"
	"database/sql"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/google/uuid"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/stdlib"

	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/uow"
)

// literals gives values of each type. Each is also tried as NULL and in an array.
var literals = map[string][]string{
	"bool": {"t", "f"}, "int2": {"-32768"}, "int4": {"7"}, "int8": {"9007199254740993"}, "oid": {"4294967295"}, "xid": {"7"}, "cid": {"7"},
	"float4": {"0.1", "NaN"}, "float8": {"1e-300", "-Infinity"}, "numeric": {"1.500", "NaN"}, "numeric(12,2)": {"12.5"}, "numeric(2,-3)": {"12345"},
	"money": {"1.5"}, "text": {"", "é"}, "varchar": {"a"}, "varchar(9)": {"a"}, "char(3)": {"a"}, "bpchar": {"a"}, `"char"`: {"a"}, "name": {"a"},
	"bytea": {"", `\x00ff`}, "bit(3)": {"101"}, "varbit": {"1"}, "varbit(5)": {"10"}, "uuid": {"a0eebc99-9c0b-4ef8-bb6d-6bb9bd380a11"},
	"date": {"2024-02-29", "infinity", "0044-03-15 BC"}, "timestamp": {"2024-02-29 01:02:03.456789", "-infinity"}, "timestamp(0)": {"2024-02-29"},
	"timestamptz": {"2024-02-29 01:02:03+05", "infinity"}, "timestamptz(3)": {"2024-02-29"}, "time": {"24:00"}, "time(2)": {"01:02"}, "timetz": {"01:02+03"},
	"interval": {"1 year 2 days 3 s"}, "interval(1)": {"1.25 s"}, "interval day": {"3"}, "interval day to second(4)": {"3"},
	"json": {`{"b": 1,  "a": 2}`, "null"}, "jsonb": {`[9007199254740993]`}, "xml": {"<a/>"}, "inet": {"10.0.0.1"}, "cidr": {"10.0.0.0/8"},
	"macaddr": {"08:00:2b:01:02:03"}, "point": {"(1,2)"}, "int4range": {"[1,5)", "empty"}, "tsvector": {"a b"}, "mood": {"fine"}, "cents": {"5"}, "pair": {"(1,a)"},
}

const typesSchema = schema + `
CREATE TYPE mood AS ENUM ('fine'); CREATE DOMAIN cents AS bigint; CREATE TYPE pair AS (a int, b text);
INSERT INTO notes (text) VALUES ('a'), ('b');
CREATE TABLE late (n int UNIQUE DEFERRABLE INITIALLY DEFERRED)`

type probe struct {
	query string
	args  []any
}

func typeProbes() (all []probe) {
	for typ, values := range literals {
		columns := []string{"NULL::" + typ}
		for _, value := range values {
			columns = append(columns, fmt.Sprintf("'%s'::%s", value, typ))
		}
		// Apart, since one column that needs its format asked for decides for the whole statement.
		all = append(all, probe{query: "SELECT " + strings.Join(columns, ", ")}, probe{query: "SELECT ARRAY[" + strings.Join(columns, ", ") + "]"})
	}
	return all
}

func statementProbes() (all []probe) {
	for typ, arg := range map[string]any{
		"int8": uint8(3), "int4": sql.NullInt32{}, "int2": (*int)(nil), "numeric": "1.10", "float8": 0.5, "bytea": []byte{0}, "text": sql.Named("a", "b"),
		"int8[]": []int64{1, 2}, "text[]": []string(nil), "uuid": uuid.Max, "timestamptz": time.Unix(1, 0), "jsonb": `{"a": 1}`, "bool": make(chan int),
	} {
		all = append(all, probe{"SELECT $1::" + typ, []any{arg}})
	}
	return append(all,
		probe{query: "SELECT text, text::bytea FROM notes ORDER BY n"}, probe{query: "SELECT * FROM notes WHERE false"}, probe{query: "SELECT"},
		probe{query: "SELECT n::numeric, repeat(n::text, 50000)::bytea FROM generate_series(1, 5) n"},
		probe{query: "UPDATE notes SET text = text"}, probe{"UPDATE notes SET text = text WHERE n = $1 RETURNING n", []any{1}},
		probe{query: "-- nothing"}, probe{query: "SHOW DateStyle"}, probe{query: "SELECT 1; SELECT 2, 3"}, probe{query: "SELECT 1 -- the end"},
		probe{query: "SELEC"}, probe{query: "SELECT FROM absent"}, probe{query: "SELECT 6 / (3 - n) FROM generate_series(1, 5) n"},
		probe{noteSQL, []any{"a"}}, probe{"SELECT $1::int, $2::int", []any{1}}, probe{"SELECT 1", []any{1}}, probe{"SELECT @a::int", []any{pgx.NamedArgs{"a": 1}}},
	)
}

// account writes down all that a caller can see of a call.
type account struct{ strings.Builder }

func (a *account) failed(step string, err error) bool {
	if err != nil {
		fmt.Fprintf(a, "%s: %T %v\n", step, err, err)
	}
	return err != nil
}

func (a *account) result(result sql.Result, err error) {
	if !a.failed("exec", err) {
		fmt.Fprintln(a, fmt.Sprint(result.RowsAffected()), fmt.Sprint(result.LastInsertId()))
	}
}

func (a *account) rows(rows *sql.Rows, err error) {
	if a.failed("query", err) {
		return
	}
	types, err := rows.ColumnTypes()
	a.failed("types", err)
	for _, c := range types {
		fmt.Fprintln(a, c.Name(), c.DatabaseTypeName(), c.ScanType(), fmt.Sprint(c.Length()), fmt.Sprint(c.DecimalSize()), fmt.Sprint(c.Nullable()))
	}
	for rows.Next() {
		values := make([]any, len(types))
		for i := range values {
			values[i] = new(any)
		}
		a.failed("scan", rows.Scan(values...))
		for _, value := range values {
			fmt.Fprintf(a, "%T %#[1]v\n", *value.(*any))
		}
	}
	a.failed("rows", rows.Err())
	a.failed("close", rows.Close())
}

func executed(ctx context.Context, q queries, p probe, a *account) {
	a.result(q.ExecContext(ctx, p.query, p.args...))
}

func queried(ctx context.Context, q queries, p probe, a *account) {
	a.rows(q.QueryContext(ctx, p.query, p.args...))
}

func prepared(ctx context.Context, q queries, p probe, a *account) {
	if stmt, err := q.PrepareContext(ctx, p.query); !a.failed("prepare", err) {
		a.rows(stmt.QueryContext(ctx, p.args...))
		a.failed("close", stmt.Close())
	}
}

func TestAnswersAreThoseOfStdlib(t *testing.T) {
	t.Parallel()
	dsn := pgtest.NewDatabase(t, typesSchema)
	kit.EachMode(t, func(t *testing.T, mode pgx.QueryExecMode) {
		standard := stdlib.OpenDBFromPool(kit.Pool(t, dsn, func(c *pgxpool.Config) { c.ConnConfig.DefaultQueryExecMode = mode }))
		plain, tenant := fixtureOn(t, dsn, uow.Config{}, mode), fixtureOn(t, dsn, uow.Config{Settings: tenantSettings}, mode)
		ctx := withTenant(t.Context(), "public")
		compare := func(name string, p probe, call func(context.Context, queries, probe, *account)) {
			var want, outside, settled, inside account
			call(ctx, standard, p, &want)
			call(ctx, plain.sql, p, &outside)
			call(ctx, tenant.sql, p, &settled)
			_ = plain.do(func(ctx context.Context, _ *uow.Tx) error { // the statement is cached by now
				call(ctx, plain.sql, p, &inside)
				return errMine
			})
			for where, got := range map[string]*account{"outside": &outside, "under settings": &settled, "in a unit": &inside} {
				if got.String() != want.String() {
					t.Errorf("%s of %q %v, %s:\n%swant\n%s", name, p.query, p.args, where, got, &want)
				}
			}
		}
		for _, p := range statementProbes() {
			compare("query", p, queried)
			compare("exec", p, executed)
			if mode == pgx.QueryExecModeCacheStatement { // stdlib's statements ignore the mode
				compare("prepare", p, prepared)
			}
		}
		if mode == pgx.QueryExecModeCacheStatement || mode == pgx.QueryExecModeExec { // one with binary results, and one without
			for _, p := range typeProbes() {
				compare("query", p, queried)
			}
		}
		// Only the commit fails here, so there is nothing to compare in a unit.
		var want, got account
		for db, a := range map[*sql.DB]*account{standard: &want, tenant.sql: &got} {
			a.failed("row", db.QueryRowContext(ctx, "INSERT INTO late VALUES (1), (1) RETURNING n").Scan(new(int)))
		}
		kit.Equal(t, "a deferred constraint", got.String(), want.String())
	})
}
