package telemetry

import (
	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/metric/noop"
)

// buckets are in seconds. The SDK's own would put every healthy unit in the first.
var buckets = []float64{.0005, .001, .0025, .005, .01, .025, .05, .1, .25, .5, 1, 2.5, 5, 10, 30, 60}

type instruments struct {
	duration, lineWait, lockWait, lockHold, poolWait, poolUse metric.Float64Histogram

	retries, stepOuts, deadlocks, lockTimeouts, conflicts, refusals, hookFailures, unknownCommits metric.Int64Counter
}

func newInstruments(meter metric.Meter) instruments {
	seconds := func(name, description string) metric.Float64Histogram {
		h, err := meter.Float64Histogram(name, metric.WithDescription(description), metric.WithUnit("s"), metric.WithExplicitBucketBoundaries(buckets...))
		if handle(err); h == nil {
			return noop.Float64Histogram{}
		}
		return h
	}
	count := func(name, unit, description string) metric.Int64Counter {
		c, err := meter.Int64Counter(name, metric.WithDescription(description), metric.WithUnit(unit))
		if handle(err); c == nil {
			return noop.Int64Counter{}
		}
		return c
	}
	return instruments{
		duration: seconds("uow.duration", "Time that a unit took, with its retries and hooks."),
		lineWait: seconds("uow.line.wait_time", "Time of a wait for a declared lock in the process, with no connection."),
		lockWait: seconds("uow.lock.wait_time", "Time of a round trip that took declared locks."),
		lockHold: seconds("uow.lock.hold_time", "Time for which an attempt kept its transaction open."),
		poolWait: seconds("db.client.connection.wait_time", "The time it took to obtain an open connection from the pool."),
		poolUse:  seconds("db.client.connection.use_time", "The time between borrowing a connection and returning it to the pool."),

		retries:        count("uow.retries", "{attempt}", "Attempts after a unit's first."),
		stepOuts:       count("uow.line.step_outs", "{connection}", "Connections given back to wait in line for a declared lock."),
		deadlocks:      count("db.deadlocks", "{deadlock}", "Attempts that the server ended to break a deadlock."),
		lockTimeouts:   count("uow.lock.timeouts", "{timeout}", "Attempts that waited too long for a lock."),
		conflicts:      count("uow.version.conflicts", "{conflict}", "Attempts that met a stale version."),
		refusals:       count("uow.connection.refusals", "{request}", "Second connections refused to a unit's callback."),
		hookFailures:   count("uow.hook.failures", "{hook}", "Hooks that failed or panicked."),
		unknownCommits: count("uow.unknown_commits", "{unit}", "Units that may or may not have committed."),
	}
}

// handle reports a provider's error in the provider's way: it must not stop the database work.
func handle(err error) {
	if err != nil {
		otel.Handle(err)
	}
}
