package main

import (
	"context"
	"math/rand/v2"
	"runtime"

	"github.com/pguow/pguow/internal/testenv/wireproxy"
)

// cost is what a job takes on a warm connection with nobody in its way.
type cost struct{ roundTrips, allocations float64 }

// measureCost counts allocations apart from round trips, because the proxy allocates too.
func measureCost(ctx context.Context, db database, c contender, w workload, jobs int) (cost, error) {
	if err := db.script(ctx, w.reset); err != nil {
		return cost{}, err
	}
	allocations, err := perJob(ctx, db.dsn, c, w, jobs, func() float64 { return float64(memStats().Mallocs) })
	if err != nil {
		return cost{}, err
	}
	proxy, err := wireproxy.Start(db.dsn)
	if err != nil {
		return cost{}, err
	}
	defer proxy.Close()
	trips, err := perJob(ctx, proxy.DSN(), c, w, jobs, func() float64 { return float64(proxy.RoundTrips()) })
	return cost{trips, allocations}, err
}

// perJob runs the same jobs twice, and returns how far each moved counter the second time.
func perJob(ctx context.Context, dsn string, c contender, w workload, n int, counter func() float64) (float64, error) {
	ctx, cancel := context.WithTimeout(ctx, grace)
	defer cancel()
	run, closePool, err := c.open(ctx, dsn, 1)
	if err != nil {
		return 0, err
	}
	defer closePool()
	jobs, random := make([]*job, n), rand.New(rand.NewPCG(0, 0))
	for i := range jobs {
		jobs[i] = w.next(random)
	}
	var before float64
	for range 2 {
		before = counter()
		for _, j := range jobs {
			if err := run(ctx, j); err != nil {
				return 0, err
			}
		}
	}
	return (counter() - before) / float64(n), nil
}

func memStats() (m runtime.MemStats) {
	runtime.ReadMemStats(&m)
	return m
}
