package main

import (
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"time"
)

const (
	addedDelay = time.Millisecond
	costJobs   = 40

	keysScenario = "keys"
)

type kind int

const (
	contest   kind = iota // everyone, on one workload and link
	parts                 // units inside a unit
	overhead              // the lines on and off, with no contention
	skew                  // many clients on a few popular keys
	crowd                 // few clients against many
	retries               // policies on one versioned row
	sustained             // the same in one long run, in which a policy can run out
)

// Some runs are longer by a factor.
const (
	crowdFactor     = 3  // so that 1,000 clients have all started before the timing does
	overheadFactor  = 5  // in rounds: the difference is smaller than the noise of one
	sustainedFactor = 30 // to outlast the default policy's MaxElapsed
)

type scenario struct {
	name       string
	kind       kind
	work       workload
	delay      time.Duration
	fsync      bool
	contenders []contender
}

func scenarios() []scenario {
	wide := transfers(10_000)
	var all []scenario
	for _, w := range []workload{wide, transfers(4), orders()} {
		all = append(all,
			scenario{name: w.name + "/loopback", work: w, contenders: everyone},
			scenario{name: w.name + "/1ms", work: w, delay: addedDelay, contenders: everyone})
	}
	return append(all,
		scenario{name: wide.name + "/fsync", work: wide, fsync: true, contenders: everyone},
		scenario{name: "composed/1ms", kind: parts, work: threeParts(), delay: addedDelay, contenders: composers},
		scenario{name: "lines/loopback", kind: overhead, work: wide, contenders: []contender{withQueue, withQueueNoLines, withApply, withApplyNoLines}},
		scenario{name: "zipf/one-pool", kind: skew, work: skewed(), delay: addedDelay, contenders: skewers(1)},
		scenario{name: "zipf/two-pools", kind: skew, work: skewed(), delay: addedDelay, contenders: skewers(2)},
		scenario{name: "crowd", kind: crowd, work: wide, contenders: []contender{withQueue, withQueueCrowd}},
		scenario{name: "retry/short", kind: retries, work: counter(), contenders: allRetriers()},
		scenario{name: "retry/sustained", kind: sustained, work: counter(), contenders: defaultRetriers})
}

// A result is all runs of a contender in a scenario.
type result struct {
	contender
	samples            []sample // one for each round
	cost               cost
	commits, deadlocks int // warm-ups included
}

func (r *result) throughputs() []float64 {
	each := make([]float64, len(r.samples))
	for i, s := range r.samples {
		each[i] = s.throughput
	}
	return each
}

func (r *result) throughput() spread { return spreadOf(r.throughputs()) }

func (r *result) against(other *result) spread { return ratio(r.throughputs(), other.throughputs()) }

// latencies returns each round's quantile.
func (r *result) latencies(q float64) []float64 {
	each := make([]float64, len(r.samples))
	for i, s := range r.samples {
		each[i] = quantile(s.millis, q)
	}
	return each
}

func (r *result) latency(q float64) float64 { return spreadOf(r.latencies(q)).median }

func (r *result) pooled() (all sample) {
	for _, s := range r.samples {
		all.add(s)
	}
	return all
}

type outcome struct {
	scenario
	results []*result
}

// of returns nil if c did not run.
func (o outcome) of(c contender) *result {
	if i := slices.IndexFunc(o.results, func(r *result) bool { return r.name == c.name }); i >= 0 {
		return o.results[i]
	}
	return nil
}

// fastestPeer returns nil if no peer ran.
func (o outcome) fastestPeer() (fastest *result) {
	for _, r := range o.results {
		if r.side == peer && (fastest == nil || r.throughput().median > fastest.throughput().median) {
			fastest = r
		}
	}
	return fastest
}

// play runs a scenario in rounds. Each round runs every contender once, in a new order, on the same jobs.
func (b *bench) play(ctx context.Context, s scenario) (outcome, error) {
	var later cleanups
	defer later.close()
	o, lanes := outcome{scenario: s}, make([]*lane, len(s.contenders))
	for i, c := range s.contenders {
		var err error
		if lanes[i], err = b.prepare(ctx, s, c, &later); err != nil {
			return o, fmt.Errorf("%s: %w", c.name, err)
		}
		o.results = append(o.results, lanes[i].result)
	}

	rounds, warmUp, window := b.repeats, b.warmUp(), b.duration
	switch s.kind {
	case overhead:
		rounds *= overheadFactor
	case crowd:
		warmUp, window = crowdFactor*warmUp, crowdFactor*window
	case sustained:
		rounds, window = 1, sustainedFactor*window
	}
	order := rand.New(rand.NewPCG(1, 1))
	for round := 1; round <= rounds; round++ {
		for _, i := range order.Perm(len(lanes)) {
			l := lanes[i]
			sample, err := l.race(ctx, warmUp, window, uint64(round))
			if err != nil {
				return o, fmt.Errorf("%s: %w", l.name, err)
			}
			l.samples = append(l.samples, sample)
			b.progress("%s %d/%d  %-22s %7.0f/s", s.name, round, rounds, l.name, sample.throughput)
			if sample.failures > 0 {
				b.progress("  %d failed, such as: %v", sample.failures, sample.firstFailure)
			}
		}
	}
	for _, l := range lanes {
		l.connections.close()
		var err error
		if l.deadlocks, err = l.db.deadlocks(ctx); err != nil {
			return o, fmt.Errorf("%s: counting deadlocks: %w", l.name, err)
		}
	}
	return o, nil
}

// prepare gives a contender its lane, and a first run that opens connections and prepares statements.
func (b *bench) prepare(ctx context.Context, s scenario, c contender, later *cleanups) (*lane, error) {
	b.progress("%s warming up %s", s.name, c.name)
	db, err := b.database(ctx, s.fsync, later)
	if err != nil {
		return nil, err
	}
	l := &lane{result: &result{contender: c}, db: db, work: s.work}
	if s.kind == contest || s.kind == parts {
		key := [2]string{s.work.name, c.name}
		if _, known := b.costs[key]; !known {
			if b.costs[key], err = measureCost(ctx, db, c, s.work, costJobs); err != nil {
				return nil, err
			}
		}
		l.cost = b.costs[key]
	}
	later.add(l.connections.close)
	if err := l.connect(ctx, s.delay); err != nil {
		return nil, err
	}
	_, err = l.race(ctx, 0, b.duration/2, 0)
	return l, err
}
