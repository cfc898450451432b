package lockcheck_test

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/uow"
	"github.com/pguow/pguow/uowtest"
)

var (
	pairs = flag.Int("pairs", 4, "how many random pairs of units that CheckLocks clears go to Explore")
	seed  = flag.Uint64("seed", 707687, "the seed of those units")
)

// randomUnit works on four rows, so that two of them mostly meet.
type randomUnit struct {
	locks lockorder.Set
	parts []any
	words []string
}

func newRandomUnit(r *rand.Rand) (u randomUnit) {
	lock := func(how string) lockorder.Lock {
		name, id, mode := string(rune('a'+r.IntN(2))), r.Int64N(2)+1, r.IntN(5)
		t := table(name)
		u.words = append(u.words, fmt.Sprint(how, " ", name, id, " ", []string{"key share", "share", "no key", "no key", "update"}[mode]))
		return []func(...int64) lockorder.Lock{t.ForKeyShare, t.ForShare, t.ForNoKeyUpdate, t.ForNoKeyUpdate, t.ForUpdate}[mode](id).AllowMissing()
	}
	for range r.IntN(4) {
		u.locks = append(u.locks, lock("declare"))
	}
	for range 2 + r.IntN(2) {
		var part any
		switch row, n := fmt.Sprintf("%c%d", 'a'+r.IntN(2), r.IntN(2)+1), r.IntN(10); {
		case n < 2:
			u.parts = append(u.parts, lock("lock"))
			continue
		case n < 4:
			part = remove(row)
		case n < 5:
			part = "UPDATE " + row[:1] + " SET code = code || 'x' WHERE id = " + row[1:]
		default:
			part = bump(row)
		}
		if u.words = append(u.words, fmt.Sprint(part)); r.IntN(8) == 0 {
			part, u.words = nested(errUndo, part), append(u.words, "undo that")
		}
		u.parts = append(u.parts, part)
	}
	return u
}

func (u randomUnit) run(ctx context.Context, db *uow.DB) error {
	return db.Do(ctx, declare(u.locks...), do(u.parts...))
}

func (u randomUnit) act(ctx context.Context, pool *pgxpool.Pool) error {
	db, err := uow.New(pool, quiet)
	if err != nil {
		return err
	}
	defer db.Close()
	return u.run(ctx, db)
}

func TestWhereItIsSilentExploreFindsNoDeadlock(t *testing.T) {
	t.Parallel()
	db, r := uowtest.Open(t, abc, quiet), rand.New(rand.NewPCG(*seed, 0))
	check(t, open(t, db.Pool().Config().ConnString()))
	next := func(wantSilent bool) randomUnit {
		for {
			kit.Exec(t, db.Pool(), refill)
			u, recorder := newRandomUnit(r), check(t, db)
			kit.OK(t, u.run(t.Context(), db))
			if reports, _ := recorder.End(); (len(reports) == 0) == wantSilent {
				return u
			}
		}
	}
	explore := func(x, y randomUnit) []uowtest.Finding {
		report := uowtest.Explore(t, uowtest.Scenario{
			Schema: abc, Actors: map[string]func(context.Context, *pgxpool.Pool) error{"x": x.act, "y": y.act},
			Timeout: 20 * time.Minute, // for a loaded machine
		})
		if !report.Complete {
			t.Errorf("the search is not complete for\n%q\n%q", x.words, y.words)
		}
		return report.Findings
	}
	for range *pairs {
		x, y := next(true), next(true)
		for _, finding := range explore(x, y) {
			t.Errorf("CheckLocks is silent about\n%q\n%q\n%v", x.words, y.words, finding)
		}
	}

	// The same search does find deadlocks among the units that are reported.
	tried, deadlocks := 0, 0
	for ; tried < *pairs/4 || deadlocks == 0 && tried < 30; tried++ {
		deadlocks += min(1, len(explore(next(false), next(false))))
	}
	if t.Logf("%d of %d reported pairs deadlock", deadlocks, tried); deadlocks == 0 {
		t.Error("so the comparison shows nothing")
	}
}

// Each change here is in order when it is made. TestVerdicts shows that both units are reported all the same.
func TestALockAfterAChangeCanDeadlock(t *testing.T) {
	t.Parallel()
	holdB, holdBoth := randomUnit{locks: lockorder.Set{b.ForUpdate(1)}}, randomUnit{locks: lockorder.Set{a.ForUpdate(1), b.ForUpdate(1)}}
	for name, parts := range map[string][]any{
		"it waits":    {bump("b1"), a.ForNoKeyUpdate(1)},
		"it restarts": {bump("a1"), c.ForShare(1), b.ForShare(1)},
	} {
		t.Run(name, func(t *testing.T) {
			report := uowtest.Explore(t, uowtest.Scenario{Schema: abc, MaxSchedules: 30, Actors: map[string]func(context.Context, *pgxpool.Pool) error{
				"forgetful": randomUnit{parts: parts}.act,
				"correct": func(ctx context.Context, pool *pgxpool.Pool) error {
					return errors.Join(holdB.act(ctx, pool), holdBoth.act(ctx, pool))
				},
			}})
			if len(report.Findings) == 0 || report.Findings[0].Kind != uowtest.Deadlock {
				t.Errorf("got %+v, want a deadlock", report)
			}
		})
	}
}
