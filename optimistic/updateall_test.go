package optimistic_test

import (
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/testenv/pgserver"
	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/optimistic"
)

// descending returns the counters from n down to 1.
func descending(n int64) (rows []counter) {
	for id := n; id > 0; id-- {
		rows = append(rows, counter{ID: id, N: 1})
	}
	return rows
}

func TestUpdateAllLocksInKeyOrderWhateverThePlan(t *testing.T) {
	t.Parallel()
	dsn := pgtest.NewDatabase(t, strings.Replace(schema, "(1, 40)", "(40, 1, -1)", 1)) // the heap is backwards too
	watcher := pgtest.Pool(t, dsn, 1)
	for _, off := range []string{"nestloop mergejoin", "hashjoin mergejoin"} {
		pool := kit.Pool(t, dsn, func(c *pgxpool.Config) {
			for method := range strings.FieldsSeq(off) {
				c.ConnConfig.RuntimeParams["enable_"+method] = "off"
			}
		})
		commit := kit.Hold(t, dsn, "SELECT FROM counters WHERE id = 4 FOR UPDATE")
		rows := descending(40)
		rows[0].Version = 9 // so that the heap stays as it is
		done := kit.Go(func() error { return errorOf(newCounters().UpdateAll(t.Context(), pool, rows)) })
		pgtest.WaitBlocked(t, dsn, 1)
		locked := kit.One[[]int](t, watcher, "SELECT array_agg(id ORDER BY id) FROM counters WHERE id NOT IN (SELECT id FROM counters FOR UPDATE SKIP LOCKED)")
		kit.Equal(t, "locked without "+off, locked, []int{1, 2, 3, 4})
		commit()
		kit.Is(t, done(), optimistic.ErrConflict)
	}
}

func TestUpdateAllLeavesBoundedMemoryOnTheServer(t *testing.T) {
	t.Parallel()
	pool := pgtest.Pool(t, pgtest.Server(t, pgserver.Options{}).DSN(), 1) // the view of memory needs a superuser
	kit.Exec(t, pool, strings.Replace(schema, "(1, 40)", "(1, 2000)", 1))
	rows, counters := descending(2000), newCounters()
	for range 30 {
		stored, err := counters.UpdateAll(t.Context(), pool, rows)
		kit.OK(t, err)
		rows = stored[1:]
	}
	kit.Equal(t, "updates", kit.One[int](t, pool, "SELECT sum(version) FROM counters"), 30*(2000+1971)/2)
	megabytes := kit.One[float64](t, pool, "SELECT sum(total_bytes) / 1e6 FROM pg_backend_memory_contexts")
	if t.Logf("the backend keeps %.1f MB", megabytes); megabytes > 32 {
		t.Error("want under 32 MB")
	}
}

func TestUpdateAllTakesAnyCountUpToItsLimit(t *testing.T) {
	t.Parallel()
	const most = 65535 / 3
	pool := pgtest.Pool(t, pgtest.NewDatabase(t, strings.Replace(schema, "(1, 40)", "(1, 21845)", 1)), 1)
	stored, err := newCounters().UpdateAll(t.Context(), pool, descending(most), "n")
	kit.OK(t, err)
	kit.Equal(t, "the last row", stored[most-1], counter{1, 1, "", 1})
	kit.Says(t, errorOf(newCounters().UpdateAll(t.Context(), pool, descending(most+1), "n")), "65,535")
}

func TestUpdateAllOnDomains(t *testing.T) {
	t.Parallel()
	type row struct {
		ID, Alias string
		Version   int
	}
	codes := optimistic.NewTable[row](lockorder.NewTable[string]("codes", "id"))
	eachModeOn(t, `CREATE DOMAIN code AS text NOT NULL CHECK (VALUE LIKE 'k%'); CREATE TABLE codes (id code PRIMARY KEY, alias code, version int);
		INSERT INTO codes SELECT 'k' || n, 'k', 0 FROM generate_series(1, 3) n`, func(t *testing.T, pool *pgxpool.Pool) {
		update := func(last row) error {
			return errorOf(codes.UpdateAll(t.Context(), pool, []row{{"k1", "ka", 0}, {"k2", "kb", 0}, last}))
		}
		kit.Is(t, update(row{"refused", "kc", 0}), optimistic.ErrNotFound)
		kit.Code(t, update(row{"k3", "refused", 0}), "23514")
		kit.OK(t, update(row{"k3", "kc", 0}))
	})
}
