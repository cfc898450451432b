package uow_test

import (
	"fmt"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/internal/testenv/wireproxy"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
)

func replaceMemberSQL(id int) string {
	return fmt.Sprintf("WITH old AS (DELETE FROM members WHERE id = %d RETURNING *) INSERT INTO members SELECT id, email, team, n + 1, gone FROM old", id)
}

func TestARowThatIsReplacedDuringTheWaitIsLocked(t *testing.T) {
	t.Parallel()
	eachLockWay(t, "", func(t *testing.T, r rowsRig) {
		for _, c := range []struct {
			holder string
			set    lockorder.Set
			want   []int64
		}{
			{replaceMemberSQL(1), lockorder.Set{members.ForUpdate(1)}, []int64{1}},
			{replaceMemberSQL(1), lockorder.Set{members.ForKeyShare(1, 2, 99).AllowMissing()}, []int64{1, 2}},
			{replaceMemberSQL(7), lockorder.Set{members.ForUpdate(memberIDs(1, 20)...)}, memberIDs(1, 20)},
			{replaceMemberSQL(1), lockorder.Set{membersByEmail.ForUpdate("m98"), presentMembers.ForUpdate(2)}, []int64{1, 2}},
			{"UPDATE members SET team = 1 WHERE id IN (2, 5)", lockorder.Set{membersByTeam.Where("id < 10").ForUpdate(1)}, []int64{1, 2, 5, 9}},
		} {
			commit := r.hold(c.holder)
			done := r.blocked(func() error { return r.take(c.set...) })
			commit()
			kit.OK(t, done())
			r.wantHeld(c.want...)
		}
	})
}

func TestIntoHasTheReplacedRowInItsPlace(t *testing.T) {
	t.Parallel()
	r := newRowsRig(t, "", oneAttempt)
	type row struct{ ID, N int }
	var rows []row
	var one row
	commit := r.hold(replaceMemberSQL(2))
	done := r.blocked(func() error { return r.take(members.ForUpdate(3, 2, 1).Into(&rows), members.ForUpdate(3).Into(&one)) })
	commit()
	kit.OK(t, done())
	kit.Equal(t, "rows", rows, []row{{1, 0}, {2, 1}, {3, 0}})
	kit.Equal(t, "one", one, row{3, 0})
}

func TestAReplacedRowIsWaitedForOnlyInOrder(t *testing.T) {
	t.Parallel()
	eachLockWay(t, "", func(t *testing.T, r rowsRig) {
		// While it waits for 2, row 1 appears and another transaction takes it.
		kit.Exec(t, r.outside, "DELETE FROM members WHERE id = 1")
		commit := r.hold("SELECT FROM members WHERE id = 2 FOR UPDATE")
		done := r.blocked(func() error { return r.take(members.ForUpdate(1, 2).AllowMissing()) })
		kit.Exec(t, r.outside, "INSERT INTO members (id) VALUES (1)")
		r.hold("SELECT FROM members WHERE id = 1 FOR UPDATE")
		commit()
		kit.Equal(t, "reason to start over", retry.Classify(done()), retry.Conflict)
	})
}

func TestAnAbsentKeyStaysCheap(t *testing.T) {
	t.Parallel()
	proxy, err := wireproxy.Start(pgtest.NewDatabase(t, membersSchema))
	kit.OK(t, err)
	t.Cleanup(proxy.Close)
	db := openInMode(t, proxy.DSN(), pgx.QueryExecModeCacheStatement, 1, uow.Config{})
	for _, way := range lockWays {
		trips := func(lock lockorder.Lock) (count int64) {
			count = 100
			for range 3 { // the least leaves out the prepares, and the pool's pings
				before := proxy.RoundTrips()
				kit.OK(t, way.run(t.Context(), db, lockorder.Set{lock}, noteHeldSQL))
				count = min(count, proxy.RoundTrips()-before)
			}
			return count
		}
		present := trips(members.ForUpdate(1, 2))
		kit.Equal(t, way.name+" with an absent key", trips(members.ForUpdate(1, 99).AllowMissing()), present)
		kit.Equal(t, way.name+" with By", trips(membersByTeam.ForUpdate(1)), present)
	}
}
