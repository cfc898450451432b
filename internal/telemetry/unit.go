package telemetry

import (
	"context"
	"time"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/pguow/pguow/internal/live"
)

// Unit reports one outermost unit. It belongs to the unit's goroutine, except for Locked.
type Unit struct {
	reporter *Reporter
	unit     *live.Unit
	ctx      context.Context // with the unit's span, for exemplars

	whole, attempt, step Span

	lineTable string
	lineSince time.Time
}

// Begin starts the report, and returns the context for the unit's work.
func (u *Unit) Begin(ctx context.Context, r *Reporter, unit *live.Unit) context.Context {
	u.reporter, u.unit = r, unit
	u.ctx, u.whole = r.Span(ctx, unit.Name, unit.Site)
	return u.ctx
}

// End ends the report, and whatever spans a panic has left open.
func (u *Unit) End(attempts int, f live.Failure) {
	outcome := "rolled_back"
	switch f.Kind {
	case "":
		outcome = "committed"
	case live.CommitUnknown:
		outcome = "unknown"
		u.count(u.reporter.unknownCommits, 1)
	}
	if h := u.reporter.duration; h.Enabled(u.ctx) {
		h.Record(u.ctx, time.Since(u.unit.Started).Seconds(), u.labels(outcomeKey.String(outcome), kindKey.String(string(f.Kind))))
	}
	if u.whole.recording() {
		u.whole.span.SetAttributes(outcomeKey.String(outcome), attemptsKey.Int(attempts))
	}
	u.step.End(live.Failure{})
	u.whole.End(f)
}

// BeginAttempt returns the context for attempt n.
func (u *Unit) BeginAttempt(ctx context.Context, n int) context.Context {
	if ctx = u.child(ctx, &u.attempt, "attempt"); u.attempt.recording() {
		u.attempt.span.SetAttributes(attemptKey.Int(n))
	}
	return ctx
}

// EndAttempt reports an attempt that holds nothing any more.
func (u *Unit) EndAttempt(f live.Failure) {
	switch f.Kind {
	case live.Deadlock:
		u.count(u.reporter.deadlocks, 1, tableKey.String(f.Table))
	case live.LockTimeout:
		u.count(u.reporter.lockTimeouts, 1, tableKey.String(f.Table))
	case live.VersionConflict:
		u.count(u.reporter.conflicts, 1, tableKey.String(f.Table))
	}
	if n := u.unit.Refusals.Swap(0); n > 0 {
		u.count(u.reporter.refusals, n)
	}
	u.step.End(f)
	u.attempt.End(f)
}

// Retry reports that another attempt follows the failed one.
func (u *Unit) Retry(failed live.Incident) {
	reason := reasonKey.String(string(failed.Kind))
	u.count(u.reporter.retries, 1, reason)
	if u.whole.recording() {
		u.whole.span.AddEvent("retry", trace.WithAttributes(reason, attemptKey.Int(failed.Attempt+1)))
	}
}

// BeginStep returns the context for the read or the hooks. The step lasts until EndStep,
// or else until its attempt or unit ends.
func (u *Unit) BeginStep(ctx context.Context, phase live.Phase) context.Context {
	return u.child(ctx, &u.step, string(phase))
}

// EndStep ends a step that went well.
func (u *Unit) EndStep() { u.step.End(live.Failure{}) }

// BeginLine reports the start of a wait in the process for a lock on table.
func (u *Unit) BeginLine(ctx context.Context, table string) {
	u.lineTable, u.lineSince = table, time.Now()
	if u.BeginStep(ctx, live.InLine); u.step.recording() {
		u.step.span.SetAttributes(tableKey.String(table))
	}
}

// EndLine reports its end.
func (u *Unit) EndLine(f live.Failure) {
	if h := u.reporter.lineWait; h.Enabled(u.ctx) {
		h.Record(u.ctx, time.Since(u.lineSince).Seconds(), u.labels(tableKey.String(u.lineTable)))
	}
	u.step.End(f)
}

// SteppedOut reports a connection that was given back because a declared lock was taken.
func (u *Unit) SteppedOut() { u.count(u.reporter.stepOuts, 1) }

// HookFailed reports a hook's error or panic.
func (u *Unit) HookFailed(f live.Failure) {
	u.count(u.reporter.hookFailures, 1)
	if u.step.recording() {
		u.step.span.AddEvent("hook failed", trace.WithAttributes(failureAttributes(f)...))
	}
}

// Connected reports the wait for a transaction's connection.
func (u *Unit) Connected(wait time.Duration) { u.timePool(u.reporter.poolWait, wait) }

// Locked reports a round trip that took locks, or failed to.
func (u *Unit) Locked(wait time.Duration) { u.time(u.reporter.lockWait, wait) }

// Held reports how long a transaction was open.
func (u *Unit) Held(hold time.Duration) { u.time(u.reporter.lockHold, hold) }

// Disconnected reports how long a transaction had its connection.
func (u *Unit) Disconnected(use time.Duration) { u.timePool(u.reporter.poolUse, use) }

func (u *Unit) child(ctx context.Context, s *Span, name string) context.Context {
	if u.whole.recording() {
		ctx, s.span = u.reporter.tracer.Start(ctx, name)
	}
	return ctx
}

func (u *Unit) count(c metric.Int64Counter, n int64, more ...attribute.KeyValue) {
	if c.Enabled(u.ctx) {
		c.Add(u.ctx, n, u.labels(more...))
	}
}

func (u *Unit) time(h metric.Float64Histogram, d time.Duration) {
	if h.Enabled(u.ctx) {
		h.Record(u.ctx, d.Seconds(), u.labels())
	}
}

func (u *Unit) timePool(h metric.Float64Histogram, d time.Duration) {
	if h.Enabled(u.ctx) {
		h.Record(u.ctx, d.Seconds(), u.reporter.pool)
	}
}

func (u *Unit) labels(more ...attribute.KeyValue) metric.MeasurementOption {
	return metric.WithAttributeSet(attribute.NewSet(append(present(more...), unitKey.String(u.unit.Name))...))
}
