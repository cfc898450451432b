package wireproxy

import (
	"bytes"
	"context"
	"io"
	"sync"
	"time"
)

// A sender is held up only when this many writes are on their way.
const maxDelayedWrites = 1024

// A delayLine delivers writes in order, each after its own delay. It is for one goroutine.
// It drops write errors: the reader of the same connection sees the failure too.
type delayLine struct {
	ctx     context.Context
	to      io.Writer
	queue   chan delayedWrite // nil while there is no delay
	carrier sync.WaitGroup
}

type delayedWrite struct {
	data []byte
	due  time.Time
}

func newDelayLine(ctx context.Context, to io.Writer) *delayLine { return &delayLine{ctx: ctx, to: to} }

func (d *delayLine) write(data []byte, delay time.Duration) {
	if delay <= 0 {
		d.drain()
		_, _ = d.to.Write(data)
		return
	}
	if d.queue == nil {
		d.queue = make(chan delayedWrite, maxDelayedWrites)
		d.carrier.Go(d.carry)
	}
	d.queue <- delayedWrite{bytes.Clone(data), time.Now().Add(delay)}
}

// drain waits until all that was written has been delivered, or dropped because the context ended.
func (d *delayLine) drain() {
	if d.queue != nil {
		close(d.queue)
		d.carrier.Wait()
		d.queue = nil
	}
}

func (d *delayLine) carry() {
	sleep, release := newSleeper(d.ctx)
	defer release()
	for w := range d.queue {
		if wait := time.Until(w.due); wait > 0 {
			sleep(wait)
		}
		if d.ctx.Err() == nil {
			_, _ = d.to.Write(w.data)
		}
	}
}

func sleepOnTimer(ctx context.Context, d time.Duration) {
	select {
	case <-time.After(d):
	case <-ctx.Done():
	}
}
