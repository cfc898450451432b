// Package retry decides which PostgreSQL errors are worth another attempt, and when.
//
// Package uow retries its units with it. On plain pgx, put a whole transaction inside [Do].
package retry

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/cenkalti/backoff/v4"

	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/outcome"
)

var (
	// ErrExhausted is matched, beside the last cause, when a [Policy] allows no more attempts.
	ErrExhausted = failure.ErrExhausted

	// ErrCommitUnknown means that a write may or may not have been committed. It is never
	// retried, and does not unwrap to the connection's or the context's error.
	ErrCommitUnknown = failure.ErrCommitUnknown
)

const (
	defaultMaxAttempts     = 50
	defaultInitialInterval = 5 * time.Millisecond
	defaultMaxInterval     = 500 * time.Millisecond
	defaultMaxElapsed      = 15 * time.Second

	jitter = 0.5 // a delay is its interval, give or take this share
)

// Policy bounds the attempts. A zero field takes its default.
type Policy struct {
	// MaxAttempts counts the first attempt too, so 1 switches retries off. Default 50.
	MaxAttempts int
	// InitialInterval is the mean of the first delay; it doubles with each attempt. Default 5ms.
	InitialInterval time.Duration
	// MaxInterval is the longest delay. Default 500ms.
	MaxInterval time.Duration
	// MaxElapsed is the time after which no attempt starts; it does not interrupt one.
	// Default 15s; negative for no limit.
	MaxElapsed time.Duration
	// Also names more errors to retry, such as a unique violation.
	Also func(error) bool
}

// Do calls fn until it succeeds or fails with an error that is not worth another attempt,
// which Do returns as it is. fn must hold nothing when it returns: Do sleeps between calls.
//
// When the policy runs out, the error matches [ErrExhausted] and the last cause. When ctx
// ends, or its deadline would pass during a delay, it matches the context's error and the
// last cause. A version conflict that repeats with the same stale version is returned at
// once: that version came from the caller, and no attempt can renew it.
func Do(ctx context.Context, p Policy, fn func(context.Context) error) error {
	p, err := p.withDefaults()
	if err != nil {
		return err
	}
	if fn == nil {
		return errors.New("retry: the function is nil")
	}
	if err := ctx.Err(); err != nil {
		return err
	}
	started := time.Now()
	var delays backoff.BackOff
	var previous error
	for attempt := 1; ; attempt++ {
		err := fn(ctx)
		switch {
		case err == nil || outcome.InDoubt(err):
			return err
		case previous != nil && ctx.Err() != nil && errors.Is(err, ctx.Err()):
			return gaveUp(attempt, started, previous, err)
		case Classify(err) == None && (p.Also == nil || !p.Also(err)), sameStaleVersion(previous, err):
			return err
		case ctx.Err() != nil:
			return gaveUp(attempt, started, err, ctx.Err())
		}
		previous = err

		var delay time.Duration
		restart := errors.Is(err, failure.ErrBusy) && !errors.Is(err, failure.ErrNothingLearned)
		if !restart { // a restart will wait in the lock's own queue
			if delays == nil {
				delays = p.delays()
			}
			delay = min(delays.NextBackOff(), p.MaxInterval)
		}
		if attempt >= p.MaxAttempts || p.MaxElapsed > 0 && time.Since(started)+delay > p.MaxElapsed {
			return gaveUp(attempt, started, err, nil)
		}
		if ended := sleep(ctx, delay); ended != nil {
			return gaveUp(attempt, started, err, ended)
		}
	}
}

func (p Policy) withDefaults() (Policy, error) {
	switch {
	case p.MaxAttempts < 0:
		return p, fmt.Errorf("retry: MaxAttempts is %d: use 1 for no retries, or 0 for the default", p.MaxAttempts)
	case p.InitialInterval < 0 || p.MaxInterval < 0:
		return p, errors.New("retry: InitialInterval and MaxInterval cannot be negative: use 0 for the default")
	case p.MaxInterval > 0 && p.InitialInterval > p.MaxInterval:
		return p, fmt.Errorf("retry: InitialInterval %v exceeds MaxInterval %v: lower the one or raise the other", p.InitialInterval, p.MaxInterval)
	}
	p.MaxAttempts = cmp.Or(p.MaxAttempts, defaultMaxAttempts)
	p.MaxInterval = cmp.Or(p.MaxInterval, max(defaultMaxInterval, p.InitialInterval))
	p.InitialInterval = cmp.Or(p.InitialInterval, min(defaultInitialInterval, p.MaxInterval))
	p.MaxElapsed = cmp.Or(p.MaxElapsed, defaultMaxElapsed)
	return p, nil
}

func (p Policy) delays() backoff.BackOff {
	// The interval stops short of MaxInterval so that the longest delays keep their jitter.
	ceiling := time.Duration(float64(p.MaxInterval) / (1 + jitter))
	return backoff.NewExponentialBackOff(
		backoff.WithInitialInterval(min(p.InitialInterval, ceiling)),
		backoff.WithMaxInterval(ceiling),
		backoff.WithMultiplier(2),
		backoff.WithRandomizationFactor(jitter),
		backoff.WithMaxElapsedTime(0),
	)
}

func sleep(ctx context.Context, delay time.Duration) error {
	if deadline, ok := ctx.Deadline(); ok && time.Until(deadline) <= delay {
		return context.DeadlineExceeded
	}
	select {
	case <-time.After(delay):
	case <-ctx.Done():
	}
	return ctx.Err()
}

func sameStaleVersion(previous, err error) bool {
	before, was := errors.AsType[failure.Stale](previous)
	now, is := errors.AsType[failure.Stale](err)
	return was && is && before == now
}

// gaveUp reports the end of the policy, or of the context if ended is set.
func gaveUp(attempts int, started time.Time, cause, ended error) error {
	noun := "attempts"
	if attempts == 1 {
		noun = "attempt"
	}
	summary := fmt.Sprintf("gave up after %d %s in %v", attempts, noun, time.Since(started).Round(time.Millisecond))
	if ended == nil {
		return &failure.GaveUp{Summary: fmt.Sprintf("%s: %v", summary, cause), Causes: []error{cause, ErrExhausted}}
	}
	return &failure.GaveUp{Summary: fmt.Sprintf("%s (%v): %v", summary, ended, cause), Causes: []error{cause, ended}}
}
