// Package observe is the seam through which telemetry, the log and the live page watch a unit of work.
package observe

import (
	"context"
	"log/slog"
	"sync/atomic"
	"time"

	"github.com/pguow/pguow/internal/callsite"
	"github.com/pguow/pguow/internal/explain"
	"github.com/pguow/pguow/internal/live"
	"github.com/pguow/pguow/internal/telemetry"
)

// Config is what the units of one DB share.
type Config struct {
	Reporter  *telemetry.Reporter
	Pool      *live.Pool
	Database  string
	Logger    *slog.Logger // nil for slog's default
	SlowAfter time.Duration
}

// Log returns the logger.
func (c *Config) Log() *slog.Logger {
	if c.Logger != nil {
		return c.Logger
	}
	return slog.Default()
}

// Unit watches one outermost unit. It belongs to whoever may use the unit's connection.
type Unit struct {
	live.Unit
	config   *Config
	ctx      context.Context
	report   telemetry.Unit
	attempts int
	failed   *live.Incident // the previous attempt, if it failed

	slow       *time.Timer
	loggedSlow atomic.Bool
	endAudit   func() // tests only

	// Of the current attempt. Each is zero until it gets that far.
	asked, opened time.Time
	tenure        live.Tenure // until its last answer
}

// Begin starts to watch, and returns the context for the unit's work.
func (u *Unit) Begin(ctx context.Context, config *Config, name string, site callsite.Site) context.Context {
	u.config, u.Name, u.Site, u.Pool, u.Started = config, name, site, config.Pool, time.Now()
	u.ctx = u.report.Begin(ctx, config.Reporter, &u.Unit)
	return u.ctx
}

// End reports the result. unknown says whether the unit's own commit is in doubt: err may tell of another's.
func (u *Unit) End(err error, unknown bool) {
	f := explain.Summarize(err)
	if f.Kind == live.CommitUnknown && !unknown {
		f.Kind = live.Other
	}
	u.report.End(u.attempts, f)
	u.Enter(live.Done)
}

// Attempts counts those that have begun.
func (u *Unit) Attempts() int { return u.attempts }

// BeginAttempt returns the context for the next attempt.
func (u *Unit) BeginAttempt(ctx context.Context) context.Context {
	if u.failed != nil {
		u.Pool.Retries.Add(*u.failed)
		u.report.Retry(*u.failed)
	}
	u.attempts++
	u.failed, u.asked, u.opened, u.tenure = nil, time.Time{}, time.Time{}, live.Tenure{}
	u.Update(func(s *live.State) { s.Attempt, s.Locks = u.attempts, nil })
	return u.report.BeginAttempt(ctx, u.attempts)
}

// EndAttempt reports an attempt that holds nothing any more, and returns its error, explained.
func (u *Unit) EndAttempt(ctx context.Context, err error) error {
	if err == nil {
		u.report.EndAttempt(live.Failure{})
		return nil
	}
	err = explain.Wait(err, u.tenure)
	u.failed = &live.Incident{Failure: explain.Summarize(err), Time: time.Now(), Unit: u.Name, Site: u.Site, Attempt: u.attempts}
	u.report.EndAttempt(u.failed.Failure)
	if u.failed.Kind == live.Deadlock {
		u.Pool.Deadlocks.Add(*u.failed)
		// A retry usually succeeds, and then nobody else would hear of it.
		u.config.Log().WarnContext(ctx, "uow: deadlock", "unit", u.Name, "attempt", u.attempts, "explanation", u.failed.Explanation)
	}
	u.Enter(live.BackingOff)
	return err
}

// Enter notes a new phase.
func (u *Unit) Enter(phase live.Phase) { u.Update(func(s *live.State) { s.Phase = phase }) }

// EnterStep is Enter for a phase that has a span, and returns its context.
func (u *Unit) EnterStep(ctx context.Context, phase live.Phase) context.Context {
	u.Enter(phase)
	return u.report.BeginStep(ctx, phase)
}

// HookFailed reports a hook's error or panic.
func (u *Unit) HookFailed(err error) { u.report.HookFailed(explain.Summarize(err)) }

// Inner starts the span of a unit inside this one. Any goroutine may call it.
func (u *Unit) Inner(ctx context.Context, name string, site callsite.Site) (context.Context, Span) {
	ctx, span := u.config.Reporter.Span(ctx, name, site)
	return ctx, Span{span}
}

// Span is the span of an inner unit.
type Span struct{ span telemetry.Span }

// End ends it.
func (s Span) End(err error) { s.span.End(explain.Summarize(err)) }
