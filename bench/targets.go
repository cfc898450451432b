package main

import (
	"fmt"
	"math"
)

// A verdict is a target in one scenario.
type verdict struct {
	measure, where, target, measured string
	span                             string // of the rounds, if the measure is a ratio
	met                              bool
}

// atLeast does not take a rival that committed nothing for one that was beaten.
func atLeast(measure, where string, target float64, got spread) verdict {
	v := verdict{measure, where, fmt.Sprintf("at least %g×", target), got.times(), got.span(2), got.median >= target && !math.IsInf(got.median, 0)}
	if !v.met && fixed(got.median, 2) == fixed(target, 2) {
		v.measured = "just under " + v.measured
	}
	return v
}

func atMost(measure, where string, target float64, got spread) verdict {
	v := verdict{measure, where, fmt.Sprintf("at most %g×", target), got.times(), got.span(2), got.median <= target}
	if !v.met && fixed(got.median, 2) == fixed(target, 2) {
		v.measured = "just over " + v.measured
	}
	return v
}

// verdicts judges each target whose contenders ran.
func (f findings) verdicts() []verdict {
	all := f.lineVerdicts()
	compare := func(measure string, target float64, c contender, rival func(outcome) *result, where func(outcome) bool) {
		for _, o := range f.ofKind(contest) {
			if r, other := o.of(c), rival(o); r != nil && other != nil && where(o) {
				all = append(all, atLeast(measure, o.heading(), target, r.against(other)))
			}
		}
	}
	just := func(c contender) func(outcome) *result { return func(o outcome) *result { return o.of(c) } }
	in := func(link string) func(outcome) bool {
		return func(o outcome) bool { return o.name == "transfer-10000/"+link || o.name == "transfer-4/"+link }
	}
	compare("`Do` with `Queue` against the fastest peer", 2.5, withQueue, outcome.fastestPeer, in("1ms"))
	compare("`Do` with `Queue` against the fastest peer", 1.5, withQueue, outcome.fastestPeer, in("loopback"))
	compare("`Apply` against the fastest peer", 8, withApply, outcome.fastestPeer, func(o outcome) bool { return o.name == "transfer-4/1ms" })
	compare("`Do` with `Exec` against `pgx.BeginFunc`", 1, withExec, just(withBeginFunc), func(outcome) bool { return true })
	compare("`optimistic` against `pgx.BeginFunc`", 1, withOptimistic, just(withBeginFunc), func(o outcome) bool { return o.work.name == "transfer-10000" })
	compare("GORM in a unit against GORM alone", 1, withGORMInUnit, just(withGORM), in("1ms"))
	compare("GORM in a unit against GORM alone", 0.85, withGORMInUnit, just(withGORM), in("loopback"))
	compare("`Do` with `Queue` against two bare batches", 0.9, withQueue, just(withTwoTrips), func(o outcome) bool { return !o.fsync })

	for _, o := range f.ofKind(contest) {
		if r, bare := o.of(withQueue), o.of(withTwoTrips); r != nil && bare != nil && o.work.name != orders().name {
			extra := math.Round(r.cost.allocations - bare.cost.allocations)
			all = append(all, verdict{"Allocations beyond those of two bare batches", "One transfer", "at most 30", fmt.Sprint(extra), "", extra <= 30})
			break
		}
	}
	if f.keys != nil {
		few, many := f.keys[0], f.keys[1]
		all = append(all,
			atMost("Time for ten times the keys", scenarioTitles[keysScenario], 13, ratio(many.millis, few.millis)),
			atMost("Memory for ten times the keys", scenarioTitles[keysScenario], 13, ratio(many.megabytes, few.megabytes)))
	}
	for _, o := range f.ofKind(crowd) {
		if few, many := o.of(withQueue), o.of(withQueueCrowd); few != nil && many != nil {
			all = append(all,
				atLeast("The rate of 1,000 clients against that of 16", o.heading(), 0.9, many.against(few)),
				noFailure("Failures among 1,000 clients", o.heading(), many))
		}
	}
	for _, o := range f.ofKind(retries, sustained) {
		for _, c := range defaultRetriers {
			if r := o.of(c); r != nil {
				all = append(all, noFailure("Failures among 32 workers", o.heading()+": "+r.title, r))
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
			where := o.heading() + ": " + r.title
			all = append(all,
				atLeast("Bystanders' rate in the jam against alone", where, 0.85, r.beside.against(&r.alone)),
				atMost("Bystanders' p99 in the jam against alone", where, 3, r.slowdown()),
				noFailure("Jammed requests that failed", where, &r.jammed))
			if o.hot() && off != nil {
				all = append(all,
					atLeast("The hot row's rate with no bystanders, lines on against off", where, 0.9, r.hotAlone.against(&off.hotAlone)),
					atLeast("The hot row's rate beside bystanders, lines on against off", where, 0.9, r.jammed.against(&off.jammed)))
			}
		}
	}
	for _, o := range f.ofKind(overhead) {
		for _, pair := range pairs {
			if r, off := o.of(pair[0]), o.of(pair[1]); r != nil && off != nil {
				all = append(all, atLeast("The rate with lines on against off", "No contention: "+r.title, 0.97, r.against(off)))
			}
		}
	}
	if f.waiting != nil {
		few, many := f.waiting[0], f.waiting[1]
		all = append(all,
			atMost("Time for ten times the units", scenarioTitles[waitingScenario], 13, ratio(many.millis, few.millis)),
			atMost("Memory for ten times the units", scenarioTitles[waitingScenario], 13, ratio(many.megabytes, few.megabytes)))
	}
	return all
}

func noFailure(measure, where string, r *result) verdict {
	all := r.pooled()
	return verdict{measure, where, "none", fmt.Sprintf("%d of %d", all.failures, all.failures+all.commits), "", all.failures == 0}
}
