package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"
	"time"
)

const (
	bystanders, hotClients = 3, 48
	arrivalGap             = 20 * time.Millisecond // between contenders for what is stuck

	// The first accounts may be stuck, as many more are their counterparts, and the rest are the bystanders'.
	stuckAccounts, jamAccounts = 1000, 10_000

	jamFactor = 2
)

// A jam is contenders that cannot get on, beside a few bystanders that want none of their rows.
type jam struct {
	scenario
	hold   string // what another session holds; empty for a hot row
	wanted func(*rand.Rand) *job
}

func (j jam) hot() bool { return j.hold == "" }

func jams() []jam {
	free := transfers(jamAccounts)
	free.reset += refill("stock", stuckAccounts, opening)
	free.next = func(r *rand.Rand) *job {
		pair := distinct(r, 2, jamAccounts-2*stuckAccounts)
		return transfer(2*stuckAccounts+pair[0], 2*stuckAccounts+pair[1], 1)
	}
	amongFirst := func(n int64) func(*rand.Rand) *job {
		return func(r *rand.Rand) *job { return transfer(1+r.Int64N(n), stuckAccounts+1+r.Int64N(stuckAccounts), 1) }
	}
	inStock := func(r *rand.Rand) *job {
		j := &job{}
		j.change(stock, distinct(r, 2, stuckAccounts), []int64{-1, 1})
		return j
	}
	named := func(name string, more ...contender) scenario {
		contenders := slices.Concat([]contender{withQueue, withApply, withQueueNoLines}, more, []contender{withBeginFunc, withAvito})
		return scenario{name: "jam/" + name, kind: crowd, work: free, delay: addedDelay, contenders: contenders}
	}
	return []jam{
		{named("stuck-row"), `SELECT FROM accounts WHERE id = 1 FOR UPDATE`, amongFirst(1)},
		{named("1000-stuck-rows"), fmt.Sprintf(`SELECT FROM accounts WHERE id <= %d FOR UPDATE`, stuckAccounts), amongFirst(stuckAccounts)},
		{named("locked-table"), `LOCK TABLE stock`, inStock},
		{named("hot-row", withApplyNoLines), "", amongFirst(1)},
	}
}

// A jamResult is all runs of one way to write in a jam.
type jamResult struct {
	contender
	alone, beside    result // the bystanders
	jammed, hotAlone result // the contenders, with the bystanders and without
}

// slowdown is the bystanders' p99 against theirs alone.
func (r *jamResult) slowdown() spread {
	return ratio(r.beside.latencies(0.99), r.alone.latencies(0.99))
}

type jamOutcome struct {
	jam
	results []*jamResult
}

// of returns nil if c did not run.
func (o jamOutcome) of(c contender) *jamResult {
	if i := slices.IndexFunc(o.results, func(r *jamResult) bool { return r.name == c.name }); i >= 0 {
		return o.results[i]
	}
	return nil
}

func (b *bench) playJam(ctx context.Context, j jam) (jamOutcome, error) {
	var later cleanups
	defer later.close()
	o, lanes := jamOutcome{jam: j}, make([]*lane, len(j.contenders))
	for i, c := range j.contenders {
		var err error
		if lanes[i], err = b.prepare(ctx, j.scenario, c, &later); err != nil {
			return o, fmt.Errorf("%s: %w", c.name, err)
		}
		o.results = append(o.results, &jamResult{contender: c})
	}
	order := rand.New(rand.NewPCG(1, 1))
	for round := 1; round <= b.repeats; round++ {
		for _, i := range order.Perm(len(lanes)) {
			r := o.results[i]
			if err := j.round(ctx, lanes[i], r, load{bystanders, b.warmUp(), b.duration, uint64(round)}); err != nil {
				return o, fmt.Errorf("%s: %w", r.name, err)
			}
			b.progress("%s %d/%d  %-22s %7.0f/s of %.0f/s", j.name, round, b.repeats, r.name, r.beside.throughputs()[round-1], r.alone.throughputs()[round-1])
		}
	}
	return o, nil
}

// round runs the bystanders alone, and then beside the contenders, which have a head start.
func (j jam) round(ctx context.Context, l *lane, r *jamResult, few load) error {
	if err := l.db.script(ctx, l.work.reset); err != nil {
		return err
	}
	alone, err := few.drive(ctx, l.run, l.work)
	if err != nil {
		return err
	}
	hot, contended := load{hotClients, few.warmUp, few.window, few.seed}, workload{next: j.wanted}
	few.warmUp, few.window = few.window/2, jamFactor*few.window
	var beside, jammed, hotAlone sample
	var besideErr error
	var running sync.WaitGroup
	running.Go(func() { beside, besideErr = few.drive(ctx, l.run, l.work) })
	if j.hot() {
		jammed, err = load{hotClients, few.warmUp, few.window, few.seed}.drive(ctx, l.run, contended)
	} else {
		jammed, err = j.arrive(ctx, l, few.warmUp+few.window, few.seed)
	}
	if running.Wait(); j.hot() && err == nil {
		hotAlone, err = hot.drive(ctx, l.run, contended)
	}
	if err := errors.Join(err, besideErr); err != nil {
		return err
	}
	r.alone.samples, r.beside.samples = append(r.alone.samples, alone), append(r.beside.samples, beside)
	r.jammed.samples, r.hotAlone.samples = append(r.jammed.samples, jammed), append(r.hotAlone.samples, hotAlone)
	transfers := alone.commits + beside.commits
	if len(j.wanted(rand.New(rand.NewPCG(0, 0))).inserts) > 0 {
		transfers += jammed.commits + hotAlone.commits
	}
	return l.work.audit(ctx, l.db.admin, transfers)
}

// arrive holds the lock for a while, in which contenders arrive at a steady rate. Then it lets go, and waits for them.
func (j jam) arrive(ctx context.Context, l *lane, lasting time.Duration, seed uint64) (s sample, err error) {
	if _, err := l.db.admin.Exec(ctx, "BEGIN; "+j.hold); err != nil {
		return s, err
	}
	ctx, cancel := context.WithTimeout(ctx, lasting+grace)
	defer cancel()
	var mu sync.Mutex
	var running sync.WaitGroup
	random, arrivals := rand.New(rand.NewPCG(seed, 0)), time.NewTicker(arrivalGap)
	defer arrivals.Stop()
	for end := time.Now().Add(lasting); time.Now().Before(end); <-arrivals.C {
		next := j.wanted(random)
		running.Go(func() {
			err := l.run(ctx, next)
			mu.Lock()
			defer mu.Unlock()
			if s.firstFailure = cmp.Or(s.firstFailure, err); err == nil {
				s.commits++
			} else {
				s.failures++
			}
		})
	}
	_, err = l.db.admin.Exec(ctx, "ROLLBACK")
	running.Wait()
	return s, err
}

func (o jamOutcome) grid() grid {
	t := grid{{"Contender", "Bystanders alone, commits/s", "Range", "Kept in the jam", "Range", "p99 ms alone", "p99 ms in the jam", "Jammed requests that failed"}}
	if o.hot() {
		t[0] = append(t[0], "Hot row, commits/s", "Range", "Hot row with no bystanders", "Range")
	}
	for _, r := range o.results {
		all, alone, kept := r.jammed.pooled(), r.alone.throughput(), r.beside.against(&r.alone)
		line := []string{r.title, fixed(alone.median, 0), alone.span(0), percent(kept.median), fixed(100*kept.low, 0) + "–" + percent(kept.high),
			fixed(r.alone.latency(0.99), 2), fixed(r.beside.latency(0.99), 2), fmt.Sprintf("%d of %d", all.failures, all.failures+all.commits)}
		if o.hot() {
			for _, hot := range []spread{r.jammed.throughput(), r.hotAlone.throughput()} {
				line = append(line, fixed(hot.median, 0), hot.span(0))
			}
		}
		t = append(t, line)
	}
	return t
}
