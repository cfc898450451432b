package main

import (
	"fmt"
	"math"
)

// A verdict is a target in one scenario.
type verdict struct {
	measure, where, target, measured string
	met                              bool
}

// atLeast does not take a rival that committed nothing for one that was beaten.
func atLeast(measure, where string, target float64, got spread) verdict {
	return verdict{measure, where, fmt.Sprintf("at least %g×", target), got.times(), got.median >= target && !math.IsInf(got.median, 0)}
}

func atMost(measure, where string, target float64, got spread) verdict {
	return verdict{measure, where, fmt.Sprintf("at most %g×", target), got.times(), got.median <= target}
}

// verdicts judges each target whose contenders ran.
func (f findings) verdicts() []verdict {
	all := f.lineVerdicts()
	compare := func(measure string, target float64, c contender, rival func(outcome) *result, where func(outcome) bool) {
		for _, o := range f.ofKind(contest) {
			if r, other := o.of(c), rival(o); r != nil && other != nil && where(o) {
				all = append(all, atLeast(measure, o.name+", against "+other.title, target, r.against(other)))
			}
		}
	}
	just := func(c contender) func(outcome) *result { return func(o outcome) *result { return o.of(c) } }
	in := func(link string) func(outcome) bool {
		return func(o outcome) bool { return o.name == "transfer-10000/"+link || o.name == "transfer-4/"+link }
	}
	compare("`Do` with `Queue` against the fastest peer, 1 ms added", 2.5, withQueue, outcome.fastestPeer, in("1ms"))
	compare("`Do` with `Queue` against the fastest peer, loopback", 1.5, withQueue, outcome.fastestPeer, in("loopback"))
	compare("`Apply` against the fastest peer", 8, withApply, outcome.fastestPeer, func(o outcome) bool { return o.name == "transfer-4/1ms" })
	compare("`Do` with `Exec` is never slower", 1, withExec, just(withBeginFunc), func(outcome) bool { return true })
	compare("The optimistic path is never slower", 1, withOptimistic, just(withBeginFunc), func(o outcome) bool { return o.work.name == "transfer-10000" })
	compare("GORM in a unit against its own `Transaction`, 1 ms added", 1, withGORMInUnit, just(withGORM), in("1ms"))
	compare("GORM in a unit against its own `Transaction`, loopback", 0.85, withGORMInUnit, just(withGORM), in("loopback"))
	compare("`Do` with `Queue` is near the limit", 0.9, withQueue, just(withTwoTrips), func(o outcome) bool { return !o.fsync })

	for _, o := range f.ofKind(contest) {
		if r, bare := o.of(withQueue), o.of(withTwoTrips); r != nil && bare != nil && o.work.name != orders().name {
			extra := math.Round(r.cost.allocations - bare.cost.allocations)
			all = append(all, verdict{"Allocations beyond the limit's", o.work.name, "at most 30", fmt.Sprint(extra), extra <= 30})
			break
		}
	}
	if f.keys != nil {
		few, many := f.keys[0], f.keys[1]
		all = append(all,
			atMost("Ten times the keys: time", keysScenario, 13, ratio(many.millis, few.millis)),
			atMost("Ten times the keys: memory", keysScenario, 13, ratio(many.megabytes, few.megabytes)))
	}
	for _, o := range f.ofKind(crowd) {
		if few, many := o.of(withQueue), o.of(withQueueCrowd); few != nil && many != nil {
			all = append(all,
				atLeast("1,000 clients: throughput against 16", o.name, 0.9, many.against(few)),
				noFailure("1,000 clients: failures", o.name, many))
		}
	}
	for _, o := range f.ofKind(retries, sustained) {
		for _, c := range defaultRetriers {
			if r := o.of(c); r != nil {
				all = append(all, noFailure("32 workers on one versioned row: failures", o.name+", "+r.title, r))
			}
		}
	}
	return all
}

// lineVerdicts judges the targets of waiting in line.
func (f findings) lineVerdicts() (all []verdict) {
	pairs := [][2]contender{{withQueue, withQueueNoLines}, {withApply, withApplyNoLines}}
	for _, o := range f.jams {
		for _, pair := range pairs {
			r, off := o.of(pair[0]), o.of(pair[1])
			if r == nil {
				continue
			}
			where := o.name + ", " + r.title
			all = append(all,
				atLeast("Bystanders' rate against theirs alone", where, 0.85, r.beside.against(&r.alone)),
				atMost("Bystanders' p99 against theirs alone", where, 3, r.slowdown()),
				noFailure("Contenders that failed", where, &r.jammed))
			if o.hot() && off != nil {
				all = append(all,
					atLeast("The hot row's rate against lines off, alone", where, 0.9, r.hotAlone.against(&off.hotAlone)),
					atLeast("The same beside the bystanders", where, 0.9, r.jammed.against(&off.jammed)))
			}
		}
	}
	for _, o := range f.ofKind(overhead) {
		for _, pair := range pairs {
			if r, off := o.of(pair[0]), o.of(pair[1]); r != nil && off != nil {
				all = append(all, atLeast("No contention: against lines off", o.name+", "+r.title, 0.97, r.against(off)))
			}
		}
	}
	if f.waiting != nil {
		few, many := f.waiting[0], f.waiting[1]
		all = append(all,
			atMost("Ten times the units and keys in line: time", waitingScenario, 13, ratio(many.millis, few.millis)),
			atMost("Ten times the units and keys in line: memory", waitingScenario, 13, ratio(many.megabytes, few.megabytes)))
	}
	return all
}

func noFailure(measure, where string, r *result) verdict {
	all := r.pooled()
	return verdict{measure, where, "none", fmt.Sprintf("%d of %d", all.failures, all.failures+all.commits), all.failures == 0}
}
