package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"sync"
	"sync/atomic"
	"time"
)

// grace bounds the wait for the jobs that are under way when a run ends.
const grace = time.Minute

// A load is clients that each start a job as soon as their last has ended.
type load struct {
	clients        int
	warmUp, window time.Duration
	seed           uint64
}

// A sample is what one run showed.
type sample struct {
	throughput float64 // commits a second, within the window

	// Of the jobs that ended after the warm-up, failed ones too. Those that outlast the window
	// count, or a starved client would go unseen.
	millis, attempts []float64

	// From first job to last.
	commits, failures int
	firstFailure      error
}

func (s *sample) add(other sample) {
	s.throughput += other.throughput
	s.millis = append(s.millis, other.millis...)
	s.attempts = append(s.attempts, other.attempts...)
	s.commits += other.commits
	s.failures += other.failures
	s.firstFailure = cmp.Or(s.firstFailure, other.firstFailure)
}

func (l load) drive(ctx context.Context, run runner, w workload) (sample, error) {
	opens := time.Now().Add(l.warmUp)
	closes := opens.Add(l.window)
	ctx, cancel := context.WithTimeoutCause(ctx, time.Until(closes)+grace, fmt.Errorf("jobs were still running %v after the end", grace))
	defer cancel()
	var over atomic.Bool
	defer time.AfterFunc(time.Until(closes), func() { over.Store(true) }).Stop()

	client := func(id int) (s sample) {
		ctx, cancel := context.WithCancel(ctx) // as a request has, and so that clients share no mutex
		defer cancel()
		random := rand.New(rand.NewPCG(l.seed, uint64(id)))
		for ctx.Err() == nil {
			j := w.next(random)
			j.client, j.over = id, &over
			started := time.Now()
			err := run(ctx, j)
			ended := time.Now()
			if err == nil {
				s.commits++
			} else if !errors.Is(err, errAbandoned) {
				s.failures++
				s.firstFailure = cmp.Or(s.firstFailure, err)
			}
			if ended.Before(opens) {
				continue
			}
			s.millis = append(s.millis, millis(ended.Sub(started)))
			s.attempts = append(s.attempts, float64(j.attempts))
			if ended.After(closes) {
				break
			}
			if err == nil {
				s.throughput += 1 / l.window.Seconds()
			}
		}
		return s
	}

	each := make([]sample, l.clients)
	var clients sync.WaitGroup
	for id := range each {
		clients.Go(func() { each[id] = client(id) })
	}
	clients.Wait()
	var all sample
	for _, s := range each {
		all.add(s)
	}
	return all, context.Cause(ctx)
}

func millis(d time.Duration) float64 { return d.Seconds() * 1000 }
