package uowtest_test

import (
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/uowtest"
)

func idleTables(n int, references string) (schema string) {
	for i := range n {
		schema += fmt.Sprintf(`CREATE TABLE idle%d (id serial PRIMARY KEY, note text, item int %s);`, i, references)
	}
	return schema
}

// unseenConn runs SQL on a connection that Explore does not see.
func unseenConn(ctx context.Context, dsn string, use func(*pgx.Conn) error) error {
	conn, err := pgx.Connect(ctx, dsn)
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	return use(conn)
}

func TestSetupRunsBeforeSchema(t *testing.T) {
	s, calls := opposites(), 0
	s.Setup = func(ctx context.Context, dsn string) error {
		calls++
		return unseenConn(ctx, dsn, func(conn *pgx.Conn) error { return execAll(ctx, conn, threeRows) })
	}
	s.Schema, s.Check = bump(3), yields(`SELECT sum(n) FROM items`, "5")
	wantKinds(t, s, uowtest.Deadlock)
	testkit.Equal(t, "calls of Setup", calls, 1)
}

func TestATableThatNobodyTouchesIsLeftAlone(t *testing.T) {
	var itemFiles, idleFiles []uint32
	wantKinds(t, uowtest.Scenario{
		Schema: threeRows + idleTables(1, `REFERENCES items ON DELETE CASCADE`),
		Actors: cast{"a": oneByOne(bumps(1, 2)...), "b": oneByOne(bumps(2, 2)...)},
		Check: func(ctx context.Context, pool *pgxpool.Pool) error {
			return unseenConn(ctx, pool.Config().ConnString(), func(conn *pgx.Conn) error {
				itemFiles = append(itemFiles, testkit.One[uint32](t, conn, `SELECT pg_relation_filenode('items')`))
				idleFiles = append(idleFiles, testkit.One[uint32](t, conn, `SELECT pg_relation_filenode('idle0')`))
				return nil
			})
		},
	})
	testkit.Equal(t, "files of the written table", len(slices.Compact(itemFiles)), 6)
	testkit.Equal(t, "files of the idle table", len(slices.Compact(idleFiles)), 1)
}

// rarely has an actor call rare only in schedules that come late, where the other interrupts it and is interrupted.
func rarely(schema string, rare actor) uowtest.Scenario {
	return uowtest.Scenario{Schema: threeRows + schema, Actors: cast{
		"a": func(ctx context.Context, pool *pgxpool.Pool) error {
			none := yields(`SELECT sum(n) FROM items`, "0")(ctx, pool)
			if one := yields(`SELECT sum(n) FROM items`, "1")(ctx, pool); none == nil && one == nil {
				return rare(ctx, pool)
			}
			return nil
		},
		"b": oneByOne(bumps(1, 2)...),
	}}
}

func TestATableThatFewSchedulesTouchHasItsForeignKey(t *testing.T) {
	var last error
	s := rarely(idleTables(1, `REFERENCES items`), func(ctx context.Context, pool *pgxpool.Pool) error {
		last = execAll(ctx, pool, `INSERT INTO idle0 (item) VALUES (99)`)
		return nil
	})
	s.Check = yields(`SELECT count(*) FROM idle0`, "0")
	wantKinds(t, s)
	testkit.Code(t, last, "23503")
}

func TestAChangeThatNoStatementExplainsIsUndone(t *testing.T) {
	writes := 0
	s := rarely(`CREATE TABLE hidden (n int)`, func(ctx context.Context, pool *pgxpool.Pool) error {
		writes++
		return unseenConn(ctx, pool.Config().ConnString(), func(conn *pgx.Conn) error { return execAll(ctx, conn, `INSERT INTO hidden VALUES (1)`) })
	})
	dirty := 0
	s.Check = func(ctx context.Context, pool *pgxpool.Pool) error {
		defer func() { dirty, writes = dirty+writes, 0 }()
		return yields(`SELECT count(*) FROM hidden`, fmt.Sprint(writes))(ctx, pool)
	}
	if wantKinds(t, s); dirty == 0 {
		t.Error("no schedule wrote")
	}
}

func BenchmarkExploreIdleTables(b *testing.B) {
	uowtest.NewDatabase(b, "") // starts the server
	for _, c := range []struct{ name, schema string }{
		{"none", ""},
		{"53", idleTables(53, "")},
		{"53_with_foreign_keys", idleTables(53, `REFERENCES items ON DELETE CASCADE`)},
	} {
		b.Run(c.name, func(b *testing.B) {
			for b.Loop() {
				var ends []time.Time
				wantKinds(b, uowtest.Scenario{
					Schema: threeRows + c.schema,
					Actors: cast{"a": oneByOne(bumps(1, 5)...), "b": oneByOne(bumps(2, 5)...)},
					Check:  func(context.Context, *pgxpool.Pool) error { ends = append(ends, time.Now()); return nil },
				})
				b.ReportMetric(ends[len(ends)-1].Sub(ends[0]).Seconds()*1000/float64(len(ends)-1), "ms/schedule")
			}
		})
	}
}
