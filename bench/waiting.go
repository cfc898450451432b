package main

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"sync"
	"time"

	"github.com/pguow/pguow/internal/live"
	"github.com/pguow/pguow/uow"
)

const (
	waitingScenario         = "waiting"
	fewWaiting, manyWaiting = 1000, 10_000
)

// A waitRun is so many units at once, each of which wants a stuck row of its own.
type waitRun struct {
	units                   int
	millis, megabytes, left []float64
}

func (b *bench) crowdLines(ctx context.Context, sizes ...int) ([]*waitRun, error) {
	var later cleanups
	defer later.close()
	tables, err := b.database(ctx, false, &later)
	if err != nil {
		return nil, err
	}
	db, err := uow.Open(ctx, sized(tables.dsn, poolSize), uow.Config{LockTimeout: grace, AcquireTimeout: grace, SlowAfter: -1})
	if err != nil {
		return nil, err
	}
	later.add(db.Close)
	runs := make([]*waitRun, len(sizes))
	for i, n := range sizes {
		runs[i] = &waitRun{units: n}
	}
	for round := 0; round <= b.repeats; round++ {
		for _, run := range runs {
			if round == 0 { // Go keeps the descriptors of goroutines, which would look like a leak
				run = &waitRun{units: run.units}
			}
			if err := run.once(ctx, tables, db); err != nil {
				return nil, err
			}
			b.progress("%s %d/%d  %d units in %.0f ms", waitingScenario, round, b.repeats, run.units, run.millis[len(run.millis)-1])
		}
	}
	return runs, nil
}

// once times the way of all units into their lines and, after the rows are freed, to their commits.
func (run *waitRun) once(ctx context.Context, tables database, db *uow.DB) error {
	if err := tables.script(ctx, refill("accounts", manyWaiting, opening)); err != nil {
		return err
	}
	if _, err := tables.admin.Exec(ctx, `BEGIN; SELECT FROM accounts FOR UPDATE`); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(ctx, grace)
	defer cancel()
	errs := make([]error, run.units)
	before, started := liveBytes(), time.Now()
	var running sync.WaitGroup
	for i := range errs {
		running.Go(func() {
			j := &job{}
			j.change(accounts, []int64{int64(i) + 1}, []int64{1})
			errs[i] = doQueue(ctx, db, j)
		})
	}
	for inLine := 0; inLine < run.units-poolSize && ctx.Err() == nil; time.Sleep(5 * time.Millisecond) {
		_, inLine = live.Of(db.Pool()).Longest(0)
	}
	took, during := time.Since(started), liveBytes()
	started = time.Now()
	_, err := tables.admin.Exec(ctx, "ROLLBACK")
	running.Wait()
	run.millis = append(run.millis, millis(took+time.Since(started)))
	run.megabytes, run.left = append(run.megabytes, (during-before)/1e6), append(run.left, (liveBytes()-before)/1e6)
	return errors.Join(err, errors.Join(errs...))
}

// liveBytes is what the heap holds. Goroutines' stacks, which any caller has, are not in it.
func liveBytes() float64 {
	runtime.GC()
	runtime.GC()
	return float64(memStats().HeapAlloc)
}

func waitingGrid(runs []*waitRun) grid {
	t := grid{{"Units in line", "Time, ms", "Range", "MB of heap while they wait", "MB left afterwards"}}
	for _, run := range runs {
		took := spreadOf(run.millis)
		t = append(t, []string{fmt.Sprint(run.units), fixed(took.median, 0), took.span(0), fixed(spreadOf(run.megabytes).median, 1), fixed(spreadOf(run.left).median, 2)})
	}
	return t
}
