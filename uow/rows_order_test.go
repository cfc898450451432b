package uow_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5"
	"pgregory.net/rapid"

	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/uow"
)

// memberNamings are the ways to ask for a member. Each adds the ids that it finds.
var memberNamings = []func(id int64, found map[int64]bool) lockorder.Lock{
	func(id int64, found map[int64]bool) lockorder.Lock {
		found[id] = true
		return members.ForNoKeyUpdate(id)
	},
	func(id int64, found map[int64]bool) lockorder.Lock {
		found[id] = true
		return membersByEmail.ForNoKeyUpdate(fmt.Sprint("m", 99-id))
	},
	func(id int64, found map[int64]bool) lockorder.Lock {
		if id%10 != 0 {
			found[id] = true
		}
		return presentMembers.ForNoKeyUpdate(id).AllowMissing()
	},
	func(id int64, found map[int64]bool) lockorder.Lock {
		for _, other := range memberIDs(1, 40) {
			if other%4 == id%4 && other%10 != 0 {
				found[other] = true
			}
		}
		return lockorder.By[int64](presentMembers, "team").ForNoKeyUpdate(id % 4)
	},
}

func TestHoweverRowsAreNamedTheyAreLockedInKeyOrder(t *testing.T) {
	t.Parallel()
	dsn := pgtest.NewDatabase(t, membersSchema)
	var dbs []*uow.DB
	for mode := pgx.QueryExecModeCacheStatement; mode <= pgx.QueryExecModeSimpleProtocol; mode++ {
		dbs = append(dbs, openInMode(t, dsn, mode, 2, oneAttempt))
	}
	outside := pgtest.Pool(t, dsn, 2)
	kit.Property(t, func(rt *rapid.T) {
		r := rowsRig{t, dbs[rapid.IntRange(0, len(dbs)-1).Draw(rt, "mode")], lockWays[rapid.IntRange(0, len(lockWays)-1).Draw(rt, "way")], outside}
		namings := rapid.SliceOfN(rapid.IntRange(0, len(memberNamings)-1), 1, 3).Draw(rt, "namings")
		var set lockorder.Set
		found := map[int64]bool{}
		for _, id := range rapid.Permutation(memberIDs(1, 40)).Draw(rt, "ids")[:rapid.IntRange(5, 30).Draw(rt, "count")] {
			set = append(set, memberNamings[rapid.SampledFrom(namings).Draw(rt, "naming")](id, found))
		}
		want := slices.Sorted(maps.Keys(found))
		stop := rapid.IntRange(0, len(want)-1).Draw(rt, "stop")

		commit := r.hold(fmt.Sprintf("SELECT FROM members WHERE id = %d FOR UPDATE", want[stop]))
		done := r.blocked(func() error { return r.take(set...) })
		locked := kit.One[[]int64](t, outside, "SELECT array_agg(id ORDER BY id) FROM members WHERE id NOT IN (SELECT id FROM members FOR UPDATE SKIP LOCKED)")
		commit()
		if err := done(); err != nil {
			rt.Fatal(err)
		}
		r.wantHeld(want...)
		if !slices.Equal(locked, want[:stop+1]) {
			rt.Fatalf("while it waited for %d, %v were locked, want %v", want[stop], locked, want[:stop+1])
		}
	})
}

func TestACrowdThatMixesNames(t *testing.T) {
	t.Parallel()
	dsn := pgtest.NewDatabase(t, membersSchema)
	outside := pgtest.Pool(t, dsn, 3)
	t.Run("plain SQL deadlocks", func(t *testing.T) {
		bothHold := kit.Barrier(2)
		kit.Code(t, errors.Join(kit.Parallel(2, func(i int) error {
			return pgx.BeginFunc(t.Context(), outside, func(tx pgx.Tx) error {
				const sql = "SELECT FROM members WHERE id IN (1, 2) ORDER BY %s LIMIT $1 FOR UPDATE"
				_, first := tx.Exec(t.Context(), fmt.Sprintf(sql, []string{"id", "email"}[i]), 1)
				bothHold()
				_, second := tx.Exec(t.Context(), fmt.Sprintf(sql, []string{"id", "email"}[i]), 2)
				return errors.Join(first, second)
			})
		})...), "40P01")
	})
	kit.EachMode(t, func(t *testing.T, mode pgx.QueryExecMode) {
		const workers, turns = 8, 12
		db := openInMode(t, dsn, mode, workers, oneAttempt)
		kit.Exec(t, outside, "UPDATE members SET n = 0")
		var added atomic.Int64
		turn := func(ctx context.Context, random *rand.Rand, way lockWay) error {
			var set lockorder.Set
			found := map[int64]bool{}
			for range 1 + random.IntN(6) {
				set = append(set, memberNamings[random.IntN(len(memberNamings))](1+random.Int64N(12), found))
			}
			added.Add(int64(len(found)))
			ids := strings.Join(strings.Fields(strings.Trim(fmt.Sprint(slices.Collect(maps.Keys(found))), "[]")), ",")
			// It reads under its snapshot, and so loses an update unless the rows are locked beforehand.
			return way.run(ctx, db, set, "UPDATE members SET n = (SELECT n + 1 FROM members old WHERE old.id = members.id) WHERE id = ANY('{"+ids+"}')")
		}
		kit.OK(t, errors.Join(kit.Parallel(workers, func(worker int) (err error) {
			random := rand.New(rand.NewPCG(uint64(mode), uint64(worker)))
			for i := 0; i < turns && err == nil; i++ {
				err = turn(t.Context(), random, lockWays[worker%len(lockWays)])
			}
			return err
		})...))
		kit.Equal(t, "sum", kit.One[int64](t, outside, "SELECT sum(n) FROM members"), added.Load())
	})
}
