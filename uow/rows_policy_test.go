package uow_test

import (
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/testenv/pgserver"
	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/lockorder"
)

func TestARowThatAPolicyLetsTheRoleReadAndNotLock(t *testing.T) {
	t.Parallel()
	dsn := pgtest.NewRole(t, pgtest.Server(t, pgserver.Options{}), membersSchema+`;
		ALTER TABLE members ENABLE ROW LEVEL SECURITY, FORCE ROW LEVEL SECURITY;
		CREATE POLICY reads ON members FOR SELECT USING (id <> 40);
		CREATE POLICY updates ON members FOR UPDATE USING (id <> 2);
		CREATE POLICY inserts ON members FOR INSERT WITH CHECK (true);
		CREATE POLICY deletes ON members FOR DELETE USING (true)`)
	outside := pgtest.Pool(t, dsn, 2)
	kit.EachMode(t, func(t *testing.T, mode pgx.QueryExecMode) {
		db := openInMode(t, dsn, mode, 2, oneAttempt)
		for _, way := range lockWays {
			r := rowsRig{t, db, way, outside}
			for _, lock := range []lockorder.Lock{members.ForUpdate(1, 2), members.ForKeyShare(memberIDs(1, 30)...), membersByEmail.ForUpdate("m97")} {
				err := r.take(lock)
				kit.Is(t, err, lockorder.ErrMissing)
				kit.Says(t, err, "policies")
			}
			if err := r.take(members.ForUpdate(40)); err == nil || strings.Contains(err.Error(), "policies") {
				t.Errorf("%s: a row that the role cannot read gave %v", way.name, err)
			}
			commit := r.hold(replaceMemberSQL(3))
			done := r.blocked(func() error { return r.take(members.ForUpdate(1, 2, 3).AllowMissing()) })
			commit()
			kit.OK(t, done())
			r.wantHeld(1, 3)
		}
	})
}
