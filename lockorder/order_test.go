package lockorder_test

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"pgregory.net/rapid"

	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/lockorder"
)

// recorder notes the statements that a pool sends in batches.
type recorder struct{ sent []string }

func (r *recorder) TraceBatchStart(ctx context.Context, _ *pgx.Conn, data pgx.TraceBatchStartData) context.Context {
	for _, q := range data.Batch.QueuedQueries {
		r.sent = append(r.sent, fmt.Sprint(q.SQL, q.Arguments))
	}
	return ctx
}
func (*recorder) TraceBatchQuery(context.Context, *pgx.Conn, pgx.TraceBatchQueryData) {}
func (*recorder) TraceBatchEnd(context.Context, *pgx.Conn, pgx.TraceBatchEndData)     {}
func (*recorder) TraceQueryEnd(context.Context, *pgx.Conn, pgx.TraceQueryEndData)     {}
func (*recorder) TraceQueryStart(ctx context.Context, _ *pgx.Conn, _ pgx.TraceQueryStartData) context.Context {
	return ctx
}

func recorded(t *testing.T, schema string) (send func(...lockorder.Lock) ([]string, error)) {
	r := &recorder{}
	pool := kit.Pool(t, pgtest.NewDatabase(t, schema), func(c *pgxpool.Config) { c.ConnConfig.Tracer = r })
	return func(set ...lockorder.Lock) ([]string, error) {
		r.sent = nil
		err := acquire(t, pool, set...)
		return r.sent, err
	}
}

func tables(names ...string) string {
	var sql strings.Builder
	for _, name := range names {
		fmt.Fprintf(&sql, "CREATE TABLE %[1]s (id bigint PRIMARY KEY, n int); INSERT INTO %[1]s SELECT n, n FROM generate_series(-30, 30) n;", name)
	}
	return sql.String()
}

func table(name string) lockorder.Table[int64] { return lockorder.NewTable[int64](name, "id") }

func TestAnySpellingOfASetSendsTheSameStatements(t *testing.T) {
	t.Parallel()
	send := recorded(t, tables("a", "b", "c"))
	kinds := []func(...int64) lockorder.Lock{table("a").ForUpdate, table("a").ForShare, table("b").ForKeyShare, table("c").WithRank(-1).ForNoKeyUpdate, lockorder.AdvisoryID}
	type item struct {
		kind int
		key  int64
	}
	kit.Property(t, func(t *rapid.T) {
		items := rapid.SliceOfN(rapid.Custom(func(t *rapid.T) item {
			return item{rapid.IntRange(0, len(kinds)-1).Draw(t, "kind"), rapid.Int64Range(-30, 30).Draw(t, "key")}
		}), 1, 120).Draw(t, "items")
		var whole, scrambled lockorder.Set
		for kind, lock := range kinds {
			var keys []int64
			for _, it := range items {
				if it.kind == kind {
					keys = append(keys, it.key)
				}
			}
			whole = append(whole, lock(keys...))
		}
		repeated := append(slices.Clone(items), rapid.SliceOf(rapid.SampledFrom(items)).Draw(t, "repeats")...)
		for _, it := range rapid.Permutation(repeated).Draw(t, "order") {
			scrambled = append(scrambled, kinds[it.kind](it.key))
		}
		want, err1 := send(whole...)
		got, err2 := send(scrambled...)
		if err := errors.Join(err1, err2); err != nil || len(got) == 0 || !slices.Equal(got, want) {
			t.Fatalf("sent %q, want %q (error %v)", got, want, err)
		}
	})
}

// Two releases of a service run side by side in a deploy. Never change what this test expects.
func TestTheOrderIsAFormat(t *testing.T) {
	t.Parallel()
	send := recorded(t, "CREATE SCHEMA x; CREATE SCHEMA y;"+tables("a", `"B"`, "b", "x.b", "y.a", "z", "aa"))
	sent, err := send(table("aa").WithRank(1).ForShare(1), table("x.b").ForShare(1), table("b").ForShare(1), table("y.a").ForShare(1), table("B").ForShare(1),
		table("a").ForKeyShare(10), table("a").ForNoKeyUpdate(9), table("z").WithRank(-1).ForShare(1), lockorder.AdvisoryID(10, -3, 9))
	kit.OK(t, err)
	want := []string{"[{-3,9,10}]", `FROM "z"`, `FROM "B"`, "FOR NO KEY UPDATE OF t[9 10]", `FROM "y"."a"`, `FROM "b"`, `FROM "x"."b"`, `FROM "aa"`}
	if !slices.EqualFunc(sent, want, strings.Contains) {
		t.Errorf("sent %q, want the order %q", sent, want)
	}
}

// Never change what this test expects, for the same reason.
func TestTheAdvisoryHashIsAFormat(t *testing.T) {
	t.Parallel()
	pool := pgtest.Pool(t, pgtest.NewDatabase(t, ""), 2)
	const pinned = int64(-3786835478500573301)
	kit.Equal(t, "the hash in SQL", kit.One[int64](t, pool, `SELECT ('x' || left(encode(sha256(
		convert_to($1, 'UTF8') || '\x00'::bytea || convert_to($2, 'UTF8')), 'hex'), 16))::bit(64)::bigint`, "email", "zoë@example.com"), pinned)
	kit.OK(t, pgx.BeginFunc(t.Context(), pool, func(tx pgx.Tx) error {
		err := lockorder.Acquire(t.Context(), tx, lockorder.Advisory("email", "zoë@example.com"))
		kit.Equal(t, "the id is free", kit.One[bool](t, pool, "SELECT pg_try_advisory_xact_lock($1)", pinned), false)
		return err
	}))
}

func TestRowsAreLockedInTheServersOrderWhateverThePlan(t *testing.T) {
	t.Parallel()
	// Go sorts these keys "1", "10", "2"…, the heap holds them backwards, and the server compares numbers.
	dsn := pgtest.NewDatabase(t, `CREATE TABLE t (id numeric PRIMARY KEY); INSERT INTO t SELECT generate_series(40, 1, -1); ANALYZE t`)
	watcher := pgtest.Pool(t, dsn, 1)
	for _, off := range []string{"seqscan", "indexscan bitmapscan", "indexscan seqscan", "nestloop mergejoin", "nestloop hashjoin", "hashjoin mergejoin", "sort"} {
		for _, count := range []int{12, 40} {
			pool := kit.Pool(t, dsn, func(c *pgxpool.Config) {
				for method := range strings.FieldsSeq(off) {
					c.ConnConfig.RuntimeParams["enable_"+method] = "off"
				}
			})
			var keys []string
			for n := count; n > 0; n-- {
				keys = append(keys, fmt.Sprint(n))
			}
			release := kit.Hold(t, dsn, "SELECT FROM t WHERE id = 7 FOR UPDATE")
			done := kit.Go(func() error { return acquire(t, pool, lockorder.NewTable[string]("t", "id").ForUpdate(keys...)) })
			pgtest.WaitBlocked(t, dsn, 1)
			locked := kit.One[[]int](t, watcher, "SELECT array_agg(id::int ORDER BY id) FROM t WHERE id NOT IN (SELECT id FROM t FOR UPDATE SKIP LOCKED)")
			kit.Equal(t, fmt.Sprintf("locked of %d without %s", count, off), locked, []int{1, 2, 3, 4, 5, 6, 7})
			release()
			kit.OK(t, done())
			pool.Close()
		}
	}
}

func TestTwoSpellingsOfAKeyAreOneRow(t *testing.T) {
	t.Parallel()
	pool := pgtest.Pool(t, pgtest.NewDatabase(t, `CREATE EXTENSION citext; CREATE TABLE t (id citext PRIMARY KEY, n int);
		INSERT INTO t SELECT chr(96 + n), n FROM generate_series(1, 20) n`), 1)
	names := lockorder.NewTable[string]("t", "id")
	for _, count := range []int{2, 20} {
		var keys []string
		var got, want []numbered
		for n := 1; n <= count; n++ {
			keys, want = append(keys, string(rune('a'-1+n)), string(rune('A'-1+n))), append(want, numbered{n})
		}
		kit.OK(t, acquire(t, pool, names.ForUpdate(keys...).Into(&got)))
		kit.Equal(t, "rows", got, want)
		kit.Says(t, acquire(t, pool, names.ForUpdate(append(keys, "?")...)), `t has no row with id "?" (use AllowMissing`)
	}
}
