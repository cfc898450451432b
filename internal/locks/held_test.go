package locks

import (
	"testing"

	kit "github.com/pguow/pguow/internal/testenv/testkit"
)

// granted returns a plan for which the server found every row.
func granted(t *testing.T, requests ...Request) Plan {
	plan := planOf(t, requests...)
	for i := range plan {
		for e := range plan[i].entries {
			plan[i].entries[e].locked = 1
		}
	}
	return plan
}

func mayWaitFor(t *testing.T, h *Held, r Request) bool {
	plan := planOf(t, r)
	kit.OK(t, h.Schedule(plan))
	return plan[0].whenTaken == wait
}

func TestHeldWaitsOnlyInOrder(t *testing.T) {
	a := func(keys ...int64) Request { return rowLock(tableA, Update, keys...) }
	share, publicA := rowLock(tableA, Share, 5), testTable("public.a")
	for name, c := range map[string]struct {
		held  []Plan
		want  Request
		waits bool
	}{
		"a greater key":                        {[]Plan{granted(t, a(5))}, a(6), true},
		"one lesser key among greater ones":    {[]Plan{granted(t, a(5))}, a(4, 6), false},
		"the greatest key stays the last":      {[]Plan{granted(t, a(9)), granted(t, a(2))}, a(5), false},
		"the latest table stays the last":      {[]Plan{granted(t, rowLock(tableB, Update, 1)), granted(t, a(2))}, a(5), false},
		"held in the same mode":                {[]Plan{granted(t, a(5, 9))}, a(5), true},
		"an upgrade":                           {[]Plan{granted(t, share)}, a(5), false},
		"a weaker lock keeps the stronger":     {[]Plan{granted(t, a(5)), granted(t, share)}, a(5), true},
		"a missing key is not the last":        {[]Plan{planOf(t, a(9))}, a(5), true},
		"a missing key is not held":            {[]Plan{planOf(t, a(2)), granted(t, a(5))}, a(2), false},
		"a row that failed Where may be held":  {[]Plan{planOf(t, rowLock(aWhere, Update, 9))}, a(5), false},
		"Where names the same row":             {[]Plan{granted(t, a(5, 9))}, rowLock(aWhere, Update, 5), true},
		"By as the first of its table":         {[]Plan{granted(t, AdvisoryID([]int64{1}))}, rowLock(aByN, Update, 1), true},
		"By after a key":                       {[]Plan{granted(t, a(1))}, rowLock(aByN, Update, 9), false},
		"the same By again":                    {[]Plan{granted(t, rowLock(aByN, Update, 1))}, rowLock(aByN, Update, 1), false},
		"a key after By":                       {[]Plan{granted(t, rowLock(aByN, Update, 1))}, a(9), false},
		"a key after a key and By":             {[]Plan{granted(t, a(1)), granted(t, rowLock(aByN, Update, 2))}, a(9), false},
		"a key that equals a value of By":      {[]Plan{granted(t, rowLock(aByN, Update, 1))}, a(1), false},
		"a later table after By":               {[]Plan{granted(t, rowLock(aByN, Update, 1))}, rowLock(tableB, Update, 1), true},
		"the bare name, then with a schema":    {[]Plan{granted(t, a(9)), granted(t, rowLock(publicA, Update, 1))}, rowLock(publicA, Update, 5), false},
		"with a schema, then by the bare name": {[]Plan{granted(t, rowLock(publicA, Update, 1)), granted(t, a(9))}, rowLock(publicA, Update, 5), false},
	} {
		var h Held
		h.Declare(c.held[0])
		for _, plan := range c.held[1:] {
			kit.OK(t, h.Schedule(plan))
			h.Record(plan)
		}
		kit.Equal(t, name, mayWaitFor(t, &h, c.want), c.waits)
	}
}

func TestARollbackForgetsOnlyWhatItReleases(t *testing.T) {
	var h Held
	h.Declare(granted(t, rowLock(tableA, Share, 1, 5)))
	outer := h.Savepoint()
	h.Record(granted(t, rowLock(tableA, Share, 7)))
	inner := h.Savepoint()
	h.Record(granted(t, rowLock(tableA, NoKeyUpdate, 1, 3), rowLock(tableB, Update, 1)))
	h.Record(granted(t, rowLock(tableA, Update, 1)))
	waits := func() (keys []int64) {
		for _, key := range span(1, 8) {
			if mayWaitFor(t, &h, rowLock(tableA, Share, key)) {
				keys = append(keys, key)
			}
		}
		return keys
	}
	kit.Equal(t, "before", waits(), []int64{1, 3, 5, 7})
	inner()
	kit.Equal(t, "after the inner rollback", waits(), []int64{1, 5, 7, 8})
	kit.Equal(t, "the upgrade is still held", mayWaitFor(t, &h, rowLock(tableA, NoKeyUpdate, 1)), false)
	outer()
	kit.Equal(t, "after the outer rollback", waits(), []int64{1, 5, 6, 7, 8})
}

func TestTheLimitCountsEachHeldKeyOnce(t *testing.T) {
	var h Held
	schedule := func(from, to int64) error { return h.Schedule(planOf(t, AdvisoryID(span(from, to)))) }
	rolledBack := h.Savepoint()
	h.Record(granted(t, AdvisoryID(span(1, 600))))
	kit.OK(t, schedule(1, 1000))
	kit.Says(t, schedule(601, 1001), "1001 advisory keys")
	rolledBack()
	kit.OK(t, schedule(601, 1600))
}

func TestExpectAssumesTheLockAndTriesOneOutOfOrder(t *testing.T) {
	var h Held
	tried := func(key int64) bool {
		try, err := h.Expect(planOf(t, rowLock(tableA, Update, key)))
		kit.OK(t, err)
		return try != nil
	}
	kit.Equal(t, "tried", []bool{tried(5), tried(6), tried(4)}, []bool{false, false, true})
}

func TestScheduleLeavesNoWaitAsItIs(t *testing.T) {
	var h Held
	h.Declare(granted(t, rowLock(tableA, Update, 5)))
	plan := planOf(t, rowLock(tableA, Update, 1).NoWait())
	kit.OK(t, h.Schedule(plan))
	kit.Equal(t, "reaction", plan[0].whenTaken, refuse)
}
