package locks

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
)

// Another transaction holds rows 2 and 3 of a, the second in a shared mode, and advisory lock 2.
func eachModeBesideAHolder(t *testing.T, test func(t *testing.T, dsn string, run func(Plan, bool) error)) {
	dsn := pgtest.NewDatabase(t, `CREATE TABLE a (id bigint PRIMARY KEY, n int); INSERT INTO a SELECT id, id % 10 FROM generate_series(1, 30) id;
		CREATE TABLE b (id bigint PRIMARY KEY); INSERT INTO b VALUES (1)`)
	kit.Hold(t, dsn, `SELECT FROM a WHERE id = 2 FOR UPDATE; SELECT FROM a WHERE id = 3 FOR SHARE; SELECT pg_advisory_xact_lock(2)`)
	kit.EachMode(t, func(t *testing.T, mode pgx.QueryExecMode) {
		pool := kit.Pool(t, dsn, func(c *pgxpool.Config) {
			c.ConnConfig.DefaultQueryExecMode, c.ConnConfig.RuntimeParams["lock_timeout"] = mode, "50"
		})
		test(t, dsn, func(plan Plan, finish bool) error {
			return pgx.BeginFunc(t.Context(), pool, func(tx pgx.Tx) error {
				send := func(steps ...Step) error { return sendSteps(t.Context(), tx, steps) }
				if err := send(slices.Collect(plan.Steps())...); err != nil || !finish {
					return err
				}
				return plan.Finish(send)
			})
		})
	})
}

func sendSteps(ctx context.Context, tx pgx.Tx, steps []Step) error {
	var batch pgx.Batch
	for _, step := range steps {
		sql, args := step.Query()
		batch.Queue(sql, args...)
	}
	results := tx.SendBatch(ctx, &batch)
	defer results.Close()
	return readSteps(results, steps)
}

func readSteps(results pgx.BatchResults, steps []Step) error {
	for _, step := range steps {
		if err := step.Read(results); err != nil {
			return step.Explain(err)
		}
	}
	return nil
}

func show(targets []Target) (shown []string) {
	for _, t := range targets {
		shown = append(shown, fmt.Sprintf("%s %v %v", t.Table(), t.via.match, t.key))
	}
	return shown
}

func targetsOf(plan Plan) (all, locked []Target) {
	for target, isLocked := range plan.Targets() {
		if all = append(all, target); isLocked {
			locked = append(locked, target)
		}
	}
	return all, locked
}

func TestTargets(t *testing.T) {
	all, locked := targetsOf(planOf(t, rowLock(tableB, Share, 1), rowLock(tableA, Share, 2, 1, 2), rowLock(tableA, NoKeyUpdate, 9).NoWait(), AdvisoryID([]int64{7})))
	kit.Equal(t, "targets", show(all), []string{"advisory locks [] 7", "a [id] 1", "a [id] 2", "b [id] 1"})
	kit.Equal(t, "locked before any SQL", len(locked), 0)
	kit.Equal(t, "exclusive, in the table's strongest mode", []bool{all[0].Exclusive(), all[1].Exclusive(), all[3].Exclusive()}, []bool{true, true, false})

	only := func(r Request) Target { all, _ := targetsOf(planOf(t, r)); return all[0] }
	one := only(rowLock(tableA, Update, 1))
	kit.Equal(t, "declared twice", one.ID() == only(rowLock(testTable("a"), Update, 1).AllowMissing()).ID(), true)
	for _, r := range []Request{rowLock(tableA, Update, 2), rowLock(tableA, Share, 1), rowLock(aByN, Update, 1), rowLock(aWhere, Update, 1)} {
		kit.Equal(t, "another target of the table", []bool{only(r).ID() == one.ID(), only(r).Whole().ID() == one.Whole().ID()}, []bool{false, true})
	}
	for _, r := range []Request{rowLock(tableB, Update, 1), rowLock(testTable("x.a"), Update, 1), AdvisoryID([]int64{1})} {
		kit.Equal(t, "a target of another table", only(r).ID() == one.ID() || only(r).Whole().ID() == one.Whole().ID(), false)
	}
}

func TestTryReportsWhatIsTaken(t *testing.T) {
	t.Parallel()
	eachModeBesideAHolder(t, func(t *testing.T, _ string, run func(Plan, bool) error) {
		try := func(requests ...Request) (Plan, error) {
			plan := planOf(t, requests...)
			plan.Try()
			return plan, run(plan, true)
		}
		for _, c := range []struct {
			requests []Request
			taken    []string
		}{
			{[]Request{rowLock(tableA, Update, 1, 2, 3, 99), rowLock(tableB, Update, 1)}, []string{"a [id] 2", "a [id] 3"}},
			{[]Request{rowLock(tableA, Share, span(1, 40)...).AllowMissing()}, []string{"a [id] 2"}},
			{[]Request{rowLock(tableA, KeyShare, 2, 3)}, []string{"a [id] 2"}},
			{[]Request{rowLock(aByN, Update, 1, 2), rowLock(tableA, Update, 12)}, []string{"a [n] 2"}},
			{[]Request{AdvisoryID([]int64{1, 2, 3})}, []string{"advisory locks [] 2"}},
		} {
			_, err := try(c.requests...)
			taken, ok := errors.AsType[*TakenError](err)
			if !ok {
				t.Fatalf("got %v, want %v to be taken", err, c.taken)
			}
			kit.Equal(t, "taken", show(taken.Targets), c.taken)
		}
		plan, err := try(rowLock(tableA, Share, 1, 3, 99).AllowMissing(), AdvisoryID([]int64{1}))
		kit.OK(t, err)
		_, locked := targetsOf(plan)
		kit.Equal(t, "locked", show(locked), []string{"advisory locks [] 1", "a [id] 1", "a [id] 3"})
		_, err = try(rowLock(tableA, Update, 1, 99))
		kit.Is(t, err, errTestMissing)
		_, err = try(rowLock(tableA, Update, 2).NoWait())
		kit.Is(t, err, ErrLocked)
	})
}

func TestProbeTriesEachTargetInItsOwnMode(t *testing.T) {
	t.Parallel()
	eachModeBesideAHolder(t, func(t *testing.T, dsn string, run func(Plan, bool) error) {
		var targets []Target
		for _, r := range []Request{
			rowLock(tableB, Update, 1), rowLock(tableA, Update, 3, 1, 99), rowLock(tableA, Share, 2, 3), rowLock(tableA, Update, 3),
			rowLock(aByN, Share, 2, 3), AdvisoryID([]int64{1, 2}),
		} {
			all, _ := targetsOf(planOf(t, r))
			targets = append(append(targets, all...), all[0].Whole())
		}
		probe := Probe(targets)
		kit.OK(t, run(probe, false))
		kit.Equal(t, "taken", show(probe.Taken()), []string{"advisory locks [] 2", "a [id] 2", "a [id] 3", "a [n] 2"})

		defer kit.Hold(t, dsn, "LOCK TABLE b IN EXCLUSIVE MODE")()
		kit.Code(t, run(Probe([]Target{targets[0].Whole()}), false), "55P03")
	})
}
