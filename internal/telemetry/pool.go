package telemetry

import (
	"context"
	"errors"
	"net"
	"reflect"
	"strconv"
	"sync"
	"weak"

	"github.com/jackc/pgx/v5/pgxpool"
	"go.opentelemetry.io/otel/metric"

	"github.com/pguow/pguow/internal/live"
)

// PoolName returns "host:port/database".
func PoolName(pool *pgxpool.Pool) string {
	c := pool.Config().ConnConfig
	return net.JoinHostPort(c.Host, strconv.Itoa(int(c.Port))) + "/" + c.Database
}

// A watch is shared by the DBs of one pool and provider, or the pool would be counted twice.
type watch struct {
	users      int
	unregister func()
}

type watchKey struct {
	provider metric.MeterProvider
	pool     weak.Pointer[pgxpool.Pool] // a DB that is never closed must not keep a borrowed pool
}

var (
	watchesMu sync.Mutex
	watches   = map[watchKey]*watch{}
)

func watchPool(provider metric.MeterProvider, pool *pgxpool.Pool, name string) (unwatch func()) {
	key := watchKey{provider, weak.Make(pool)}
	if !reflect.ValueOf(provider).Comparable() {
		return register(key, name)
	}
	watchesMu.Lock()
	defer watchesMu.Unlock()
	w := watches[key]
	if w == nil {
		w = &watch{unregister: register(key, name)}
		watches[key] = w
	}
	w.users++
	return func() {
		watchesMu.Lock()
		defer watchesMu.Unlock()
		if w.users--; w.users == 0 {
			delete(watches, key)
			w.unregister()
		}
	}
}

func register(key watchKey, name string) (unregister func()) {
	meter := key.provider.Meter(scope)
	var failed error
	level := func(name, unit, description string) metric.Int64Observable {
		c, err := meter.Int64ObservableUpDownCounter(name, metric.WithUnit(unit), metric.WithDescription(description))
		failed = errors.Join(failed, err)
		return c
	}
	count := level("db.client.connection.count", "{connection}", "Connections in each state.")
	limit := level("db.client.connection.limit", "{connection}", "The most connections that the pool may open.")
	minIdle := level("db.client.connection.idle.min", "{connection}", "The fewest idle connections that the pool keeps.")
	pending := level("db.client.connection.pending_requests", "{request}", "Calls that wait for a connection.")
	inLine := level("uow.line.waiting", "{unit}", "Units that wait for a declared lock in the process, with no connection.")
	timeouts, err := meter.Int64ObservableCounter("db.client.connection.timeouts", metric.WithUnit("{timeout}"),
		metric.WithDescription("Waits for a connection that reached AcquireTimeout."))
	if failed = errors.Join(failed, err); failed != nil {
		handle(failed)
		return func() {}
	}

	named := metric.WithAttributes(poolKey.String(name))
	registration, err := meter.RegisterCallback(func(_ context.Context, o metric.Observer) error {
		pool := key.pool.Value()
		if pool == nil {
			return nil
		}
		stat, state := pool.Stat(), live.Of(pool)
		o.ObserveInt64(count, int64(stat.IdleConns()), named, metric.WithAttributes(poolStateKey.String("idle")))
		o.ObserveInt64(count, int64(stat.AcquiredConns()), named, metric.WithAttributes(poolStateKey.String("used")))
		o.ObserveInt64(limit, int64(stat.MaxConns()), named)
		o.ObserveInt64(minIdle, int64(pool.Config().MinIdleConns), named)
		o.ObserveInt64(pending, state.Waiters.Load(), named)
		_, waiting := state.Longest(0)
		o.ObserveInt64(inLine, int64(waiting), named)
		o.ObserveInt64(timeouts, state.Timeouts.Load(), named)
		return nil
	}, count, limit, minIdle, pending, inLine, timeouts)
	handle(err)
	return func() {
		if registration != nil {
			handle(registration.Unregister())
		}
	}
}
