package lockorder_test

import (
	"fmt"
	"testing"

	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/lockorder"
)

func TestBadLookupsAndTargetsAreRefusedBeforeAnySQL(t *testing.T) {
	t.Parallel()
	send, a := recorded(t, ""), table("a")
	type pair struct{ A, B int }
	one, byKey, rows := new(numbered), new(map[int64]numbered), new([]numbered)
	for i, c := range []struct {
		want string
		set  lockorder.Set
	}{
		{"the condition is empty", lockorder.Set{a.Where("").ForUpdate(1)}},
		{"the condition is empty", lockorder.Set{a.Where(" /* none */ -- at all").Where("true").ForUpdate()}},
		{"has a parameter", lockorder.Set{a.Where("n = $1").ForUpdate(1)}},
		{"not one expression", lockorder.Set{a.Where("true) OR (true").ForUpdate(1)}},
		{"not one expression", lockorder.Set{a.Where("true;").ForUpdate(1)}},
		{"not one expression", lockorder.Set{a.Where("note = 'open").ForUpdate(1)}},
		{"By: it has 0 key columns", lockorder.Set{lockorder.By[int](a).ForUpdate(1)}},
		{"By: the key type int does not fit the key (x, y)", lockorder.Set{lockorder.By[int](a, "x", "y").ForUpdate(1)}},
		{"pair does not fit the key x", lockorder.Set{lockorder.By[pair](a, "x").ForUpdate()}},
		{"zero Table", lockorder.Set{lockorder.By[int](lockorder.Table[int]{}, "x").ForUpdate(1)}},
		{"zero Table", lockorder.Set{lockorder.Table[int]{}.Where("true").ForUpdate(1)}},
		{"zero Table", lockorder.Set{lockorder.Lock{}.NoWait().Into(one)}},
		{"two ranks", lockorder.Set{a.ForUpdate(1), lockorder.By[int](a, "n").WithRank(1).ForUpdate(1)}},
		{"several keys", lockorder.Set{a.ForUpdate(1, 2).Into(one)}},
		{"several keys", lockorder.Set{a.ForUpdate(1).Into(one), a.ForUpdate(2).Into(one)}},
		{"no key", lockorder.Set{a.ForUpdate().Into(one)}},
		{"give the map that key type", lockorder.Set{a.ForUpdate(1).Into(new(map[string]numbered))}},
		{"cannot be a key of a map", lockorder.Set{lockorder.NewTable[any]("a", "id").ForUpdate([]byte{1}).Into(new(map[any]numbered))}},
		{"could collide", lockorder.Set{a.ForUpdate(1).Into(byKey), table("b").ForUpdate(1).Into(byKey)}},
		{"would not be in key order", lockorder.Set{a.ForUpdate(1).NoWait().Into(rows), a.ForUpdate(2).Into(rows)}},
	} {
		sent, err := send(c.set...)
		kit.Says(t, err, c.want)
		kit.Equal(t, fmt.Sprint("statements of case ", i), len(sent), 0)
	}
}

func TestAConditionMayQuoteWhatWouldBeRefused(t *testing.T) {
	t.Parallel()
	pool := pgtest.Pool(t, pgtest.NewDatabase(t, tables("a")), 1)
	for _, condition := range []string{`n < 0 OR ';)$1%s''' <> ''`, `E'\')' <> ''`, `$$);$$ <> ''`, "a.n = 1 /* ) */ -- it's", `EXISTS (SELECT 1 AS ";")`} {
		kit.OK(t, acquire(t, pool, table("a").Where(condition).ForUpdate(1).Into(new(numbered))))
	}
}
