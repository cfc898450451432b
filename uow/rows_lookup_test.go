package uow_test

import (
	"errors"
	"fmt"
	"testing"

	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/lockorder"
)

func wantMissingKeys(t *testing.T, err error, keys ...any) {
	t.Helper()
	missing, ok := errors.AsType[*lockorder.MissingError](err)
	if !ok {
		t.Fatalf("got %v, want %v to be missing", err, keys)
	}
	kit.Equal(t, "missing", missing.Keys, keys)
}

func TestByAndWhereFindTheirRows(t *testing.T) {
	t.Parallel()
	type teamState struct {
		Team int
		Gone bool
	}
	eachLockWay(t, "", func(t *testing.T, r rowsRig) {
		kit.OK(t, r.take(membersByEmail.ForUpdate("m96", "m98")))
		r.wantHeld(1, 3)
		kit.OK(t, r.take(lockorder.By[teamState](members, "team", "gone").ForShare(teamState{2, true}), members.ForShare(10, 7)))
		r.wantHeld(7, 10, 30)
		kit.OK(t, r.take(presentMembers.Where("members.id < 12 -- the founders").ForUpdate(memberIDs(9, 40)...).AllowMissing()))
		r.wantHeld(9, 11)

		wantMissingKeys(t, r.take(membersByEmail.ForUpdate("m98", "nobody")), "nobody")
		wantMissingKeys(t, r.take(membersByTeam.ForUpdate(1, 7), members.ForUpdate(2)), 7)
		wantMissingKeys(t, r.take(presentMembers.ForUpdate(memberIDs(1, 25)...)), int64(10), int64(20))
		kit.Says(t, r.take(presentMembers.ForUpdate(10), members.ForUpdate(10)), "members has no row with id 10 where (NOT gone)")
		kit.Code(t, r.take(members.Where("typo IS NULL").ForUpdate(1)), "42703")
		kit.Says(t, r.take(lockorder.By[int](members, "email").ForUpdate(1)), "the key type does not fit the key email")
	})
}

func TestARowThatStopsMatchingDuringTheWaitIsMissing(t *testing.T) {
	t.Parallel()
	eachLockWay(t, "", func(t *testing.T, r rowsRig) {
		for change, set := range map[string]lockorder.Set{
			"gone = true WHERE id = 1":   {presentMembers.ForUpdate(1)},
			"gone = true WHERE id = 2":   {presentMembers.ForUpdate(2), membersByEmail.ForUpdate("m90")},
			"email = 'new' WHERE id = 3": {membersByEmail.ForUpdate("m96")},
			"email = 'now' WHERE id = 4": {membersByEmail.ForUpdate("m95"), members.ForUpdate(4)},
		} {
			commit := r.hold("UPDATE members SET " + change)
			done := r.blocked(func() error { return r.take(set...) })
			commit()
			kit.Is(t, done(), lockorder.ErrMissing)
		}
	})
}

func TestAKeyThatTheDomainRefusesIsMissing(t *testing.T) {
	t.Parallel()
	const schema = `CREATE DOMAIN short AS varchar(3) NOT NULL; CREATE DOMAIN code AS short CHECK (VALUE LIKE 'k%');
		CREATE TABLE codes (id code PRIMARY KEY, alias code); INSERT INTO codes SELECT 'k' || n, 'k' || n FROM generate_series(1, 20) n`
	codes := lockorder.NewTable[string]("codes", "id")
	eachLockWay(t, schema, func(t *testing.T, r rowsRig) {
		keys := []string{"refused", "k100"}
		for n := range 15 {
			keys = append(keys, fmt.Sprint("k", n+1))
		}
		wantMissingKeys(t, r.take(codes.ForUpdate(keys[:16]...)), "refused", "k100")
		wantMissingKeys(t, r.take(codes.ForUpdate(keys...)), "refused", "k100")
		wantMissingKeys(t, r.take(codes.ForUpdate("k1"), lockorder.By[string](codes, "alias").ForUpdate("refused")), "refused")
	})
}
