package lockorder_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/lockorder"
)

func TestEachIntoGetsItsOwnRowsInAFreshSlice(t *testing.T) {
	t.Parallel()
	pool, a := pgtest.Pool(t, pgtest.NewDatabase(t, tables("a")), 1), table("a")
	type noted struct {
		N    int
		Note string
	}
	for _, others := range [][]int64{nil, span(-30, -5)} {
		old := []noted{{Note: "old"}, {Note: "old"}, {Note: "old"}}
		split, none := old, old
		var pointers []*numbered
		var maps []map[string]any
		kit.OK(t, acquire(t, pool, a.ForShare(3).Into(&split), a.ForUpdate(2, 99).AllowMissing().Into(&pointers), a.ForShare(1, 3).Into(&split),
			a.ForShare().Into(&none), a.ForShare(4).Into(&maps), a.ForShare(others...)))
		kit.Equal(t, "split", split, []noted{{N: 1}, {N: 3}})
		kit.Equal(t, "pointers", pointers, []*numbered{{2}})
		kit.Equal(t, "maps", maps, []map[string]any{{"id": int64(4), "n": int32(4)}})
		kit.Equal(t, "no keys", len(none), 0)
		kit.Equal(t, "the old slice", old[0], noted{Note: "old"})
	}
}

func span(from, to int64) (keys []int64) {
	for key := from; key <= to; key++ {
		keys = append(keys, key)
	}
	return keys
}

func TestMissingRows(t *testing.T) {
	t.Parallel()
	pool, a := pgtest.Pool(t, pgtest.NewDatabase(t, tables("a")+"CREATE TABLE twice AS SELECT 1::bigint AS id UNION ALL SELECT 1"), 1), table("a")
	kit.OK(t, acquire(t, pool))
	kit.OK(t, acquire(t, pool, a.ForUpdate(), lockorder.Advisory("none"), a.ForUpdate(99).AllowMissing()))
	kit.Says(t, acquire(t, pool, a.ForUpdate(98, 99).AllowMissing(), a.ForShare(99, 1, 99)), "lockorder: a has no row with id 99 (")
	kit.Says(t, acquire(t, pool, a.ForUpdate(span(1, 100)...)), "id 31, 32,", "40 and 60 more")
	kit.Is(t, acquire(t, pool, table("twice").ForUpdate(1, 2)), lockorder.ErrMissing)
}

func TestEachModeBlocksWhatPostgreSQLSays(t *testing.T) {
	t.Parallel()
	pool, a := pgtest.Pool(t, pgtest.NewDatabase(t, tables("a")), 2), table("a")
	for i, lock := range []lockorder.Lock{a.ForKeyShare(1), a.ForShare(1), a.ForNoKeyUpdate(1), a.ForUpdate(1)} {
		kit.OK(t, pgx.BeginFunc(t.Context(), pool, func(tx pgx.Tx) error {
			err := lockorder.Acquire(t.Context(), tx, lock)
			for j, mode := range []string{"UPDATE", "NO KEY UPDATE", "SHARE", "KEY SHARE"} {
				free := kit.One[bool](t, pool, "SELECT EXISTS (SELECT FROM a WHERE id = 1 FOR "+mode+" SKIP LOCKED)")
				kit.Equal(t, fmt.Sprint("lock ", i, " admits ", mode), free, j > i)
			}
			return err
		}))
	}
}

func TestBadDeclarationsAreRefusedBeforeAnySQL(t *testing.T) {
	t.Parallel()
	send, a := recorded(t, ""), table("a")
	type pair struct{ A, B int }
	type node struct{ Parent *node }
	var nilRows *[]numbered
	for i, c := range []struct {
		want string
		set  lockorder.Set
	}{
		{"a name is empty", lockorder.Set{table("").ForUpdate(1)}},
		{"a name is empty", lockorder.Set{table(".a").ForUpdate()}},
		{"NUL", lockorder.Set{table("a\x00b").ForUpdate(1)}},
		{"more than one dot", lockorder.Set{table("a.b.c").ForUpdate(1)}},
		{"63 bytes", lockorder.Set{table(strings.Repeat("a", 64)).ForUpdate(1)}},
		{"0 key columns", lockorder.Set{lockorder.NewTable[int]("a").ForUpdate(1)}},
		{`key column ""`, lockorder.Set{lockorder.NewTable[int]("a", "").ForUpdate(1)}},
		{"named twice", lockorder.Set{lockorder.NewTable[pair]("a", "x", "x").ForUpdate()}},
		{"int does not fit the key (x, y)", lockorder.Set{lockorder.NewTable[int]("a", "x", "y").ForUpdate(1)}},
		{"pair does not fit the key x", lockorder.Set{lockorder.NewTable[pair]("a", "x").ForUpdate()}},
		{"does not fit", lockorder.Set{lockorder.NewTable[[]int]("a", "x").ForUpdate()}},
		{"the field A", lockorder.Set{lockorder.NewTable[struct{ A, B pair }]("a", "x", "y").ForUpdate()}},
		{"NULL", lockorder.Set{lockorder.NewTable[pgtype.UUID]("a", "x").ForUpdate(pgtype.UUID{})}},
		{"NULL", lockorder.Set{lockorder.NewTable[*int]("a", "x").ForUpdate(nil)}},
		{"NUL byte", lockorder.Set{lockorder.NewTable[string]("a", "x").ForUpdate("\x00")}},
		{"zero Table or Lock", lockorder.Set{{}}},
		{"zero Table or Lock", lockorder.Set{lockorder.Table[int]{}.WithRank(1).ForUpdate(1)}},
		{"namespace", lockorder.Set{lockorder.Advisory("", "k")}},
		{"no rows", lockorder.Set{lockorder.AdvisoryID(1).Into(new([]numbered))}},
		{"pointer to a slice of structs", lockorder.Set{a.ForUpdate(1).Into(nil)}},
		{"pointer to a slice of structs", lockorder.Set{a.ForUpdate(1).Into(nilRows)}},
		{"pointer to a slice of structs", lockorder.Set{a.ForUpdate(1).Into([]numbered{})}},
		{"pointer to a slice of structs", lockorder.Set{a.ForUpdate(1).Into(new(int))}},
		{"pointer to a slice of structs", lockorder.Set{a.ForUpdate(1).Into(new([]int))}},
		{"contains itself", lockorder.Set{a.ForUpdate(1).Into(new([]node))}},
		{"two keys, id and email", lockorder.Set{a.ForUpdate(1), lockorder.NewTable[string]("a", "email").ForUpdate("x")}},
		{"two ranks, 0 and 5", lockorder.Set{a.ForUpdate(1), table("b").ForUpdate(1), a.WithRank(5).ForUpdate(2)}},
		{"both a and public.a", lockorder.Set{a.ForUpdate(2), table("public.a").ForUpdate(1)}},
		{"limit of 1,000 ", lockorder.Set{lockorder.AdvisoryID(span(0, 1000)...)}},
		{"limit of 1,000,000", lockorder.Set{a.ForUpdate(span(1, 1_000_000)...), table("b").ForUpdate(1)}},
	} {
		sent, err := send(c.set...)
		kit.Says(t, err, c.want)
		kit.Equal(t, fmt.Sprint("statements of case ", i), len(sent), 0)
	}
	kit.Says(t, lockorder.Acquire(t.Context(), nil), "nil")
}

func TestMistakesThatOnlyTheServerCanSee(t *testing.T) {
	t.Parallel()
	pool := pgtest.Pool(t, pgtest.NewDatabase(t, tables("a")+"CREATE TABLE words (id text); CREATE TABLE hashes (id bytea)"), 1)
	kit.Says(t, acquire(t, pool, table("a").ForUpdate(1), table("words").ForUpdate(1)), "locking words: the key type does not fit the key id")
	kit.Says(t, acquire(t, pool, lockorder.NewTable[[16]byte]("hashes", "id").ForUpdate([16]byte{}).AllowMissing()), "the key type does not fit")
	kit.Says(t, acquire(t, pool, table("a").ForUpdate(1).Into(new([]struct{ Other int }))), "no field of", "matches a column")
	kit.Says(t, pgx.BeginTxFunc(t.Context(), pool, pgx.TxOptions{IsoLevel: pgx.RepeatableRead}, func(tx pgx.Tx) error {
		return lockorder.Acquire(t.Context(), tx, lockorder.AdvisoryID(1))
	}), "needs READ COMMITTED", "snapshot")
}

func TestTheLimitsThemselvesAreAllowed(t *testing.T) {
	t.Parallel()
	pool := pgtest.Pool(t, pgtest.NewDatabase(t, tables("a")), 1)
	var rows []numbered
	kit.OK(t, acquire(t, pool, lockorder.AdvisoryID(span(1, 1000)...), table("a").ForUpdate(span(1, 1_000_000)...).AllowMissing().Into(&rows)))
	kit.Equal(t, "rows", len(rows), 30)
}
