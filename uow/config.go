package uow

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/trace"

	"github.com/pguow/pguow/internal/setting"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/retry"
)

// Config configures a [DB]. The zero value is right for production.
// A zero duration takes its default, and a negative one switches the limit off.
type Config struct {
	// LockTimeout bounds the wait for each lock, after which the unit is retried.
	// Default 5s, or the session's lock_timeout if that is shorter.
	LockTimeout time.Duration
	// AcquireTimeout bounds the wait for a pool connection, also in direct use of a guarded pool. Default 10s.
	AcquireTimeout time.Duration
	// IdleTimeout is how long the server lets a transaction idle before it ends it.
	// Default 60s, or the session's own limit if that is shorter.
	IdleTimeout time.Duration
	// HookTimeout is the deadline of each hook's context. Default 30s.
	HookTimeout time.Duration
	// SlowAfter is how long a unit may hold a connection before it is logged, once. Default 2s.
	SlowAfter time.Duration

	// Settings gives the server settings of each unit, such as its tenant, from its context.
	// It is called once for each unit, and for inner ones too, so it should be quick and
	// must not use the DB. An error refuses the unit. See [Options].Settings for the rules.
	Settings func(context.Context) (map[string]string, error)
	// Retry is the policy of units that bring none.
	Retry retry.Policy
	// ReadPool is an optional second pool or replica for [Work].Read and [Options].Replica. The caller closes it.
	ReadPool *pgxpool.Pool
	// OnHookError receives the error or panic of a hook. Default: log it, without the text
	// of a database error, which can quote arguments.
	OnHookError func(context.Context, error)

	// Logger defaults to slog.Default.
	Logger *slog.Logger
	// TracerProvider defaults to OpenTelemetry's global one.
	TracerProvider trace.TracerProvider
	// MeterProvider defaults to OpenTelemetry's global one.
	MeterProvider metric.MeterProvider
}

func (c Config) withDefaults() (Config, error) {
	c.HookTimeout = cmp.Or(c.HookTimeout, 30*time.Second)
	c.SlowAfter = cmp.Or(c.SlowAfter, 2*time.Second)
	// Do checks its policy before anything else.
	if err := retry.Do(context.Background(), c.Retry, func(context.Context) error { return nil }); err != nil {
		return c, fmt.Errorf("uow: Config.Retry: %w", err)
	}
	return c, nil
}

// Options describes one unit. The zero value is a plain transaction.
type Options struct {
	// Name stands in errors, logs, spans, metrics and pg_stat_activity, so it should not vary
	// with the request. Default: the calling function.
	Name string
	// Locks are taken, in the lock order, before the callback runs.
	Locks lockorder.Set
	// Isolation defaults to the server's.
	Isolation pgx.TxIsoLevel
	// ReadOnly makes the server refuse writes, and row locks too.
	ReadOnly bool
	// LockTimeout replaces the Config's, unless it is zero.
	LockTimeout time.Duration
	// Retry replaces the Config's, unless it is nil. Only the outermost unit retries.
	Retry *retry.Policy

	// Settings are server settings, such as role, search_path or app.tenant, over the Config's.
	// They are in force before any lock or statement of the unit, and end with it. At most 100;
	// those that would undo a guarantee, such as transaction_read_only, are refused.
	Settings map[string]string
	// Join makes a unit inside a larger one do without a savepoint, which saves round trips and a
	// subtransaction. It cannot be undone alone: its failure fails the enclosing unit, even if
	// the caller drops the error. A ReadOnly unit keeps its savepoint. Outermost, Join changes nothing.
	Join bool
	// MaxConcurrent is the most outermost units of this Name that hold a connection. The others
	// wait, holding nothing, within AcquireTimeout. Zero is no limit.
	MaxConcurrent int
	// Replica runs a ReadOnly unit on the Config's ReadPool, where it may see stale rows. If it fails there,
	// even with its callback's own error after a statement, it runs again on the main pool, whatever
	// the retry policy. So does a unit that takes a lock. Inside a larger unit, Replica changes nothing.
	Replica bool
}

func (o Options) check() error {
	switch {
	case !setting.IsText(o.Name):
		return errors.New("the name holds a NUL byte or is not UTF-8: use plain text")
	case o.Isolation != "" && strictness(o.Isolation) == 0:
		return fmt.Errorf("%q is no isolation level: use one of pgx's, such as pgx.Serializable", o.Isolation)
	case o.Replica && !o.ReadOnly:
		return errors.New("a Replica cannot write: set ReadOnly too, or drop Replica")
	case o.MaxConcurrent < 0:
		return fmt.Errorf("MaxConcurrent is %d: use a positive limit, or 0 for none", o.MaxConcurrent)
	}
	return nil
}

// settings returns what the Config has given, this time over inherited, and all that the unit is to set.
func (c *Config) settings(ctx context.Context, o Options, inherited setting.List) (configured, all setting.List, err error) {
	if c.Settings != nil {
		given, err := c.Settings(ctx)
		if err == nil {
			configured, err = setting.Parse(given)
		}
		if err != nil {
			return nil, nil, fmt.Errorf("Config.Settings: %w", err)
		}
	}
	own, err := setting.Parse(o.Settings)
	if err != nil {
		return nil, nil, err
	}
	return setting.Merge(own, configured, inherited)
}

// outside returns the settings of a statement that is in no unit.
func (c *Config) outside(ctx context.Context) (setting.List, error) {
	_, all, err := c.settings(ctx, Options{}, nil)
	if err != nil {
		return nil, fmt.Errorf("uow: %w", err)
	}
	return all, nil
}

// strictness ranks isolation levels from 1, and gives 0 for anything else.
func strictness(level pgx.TxIsoLevel) int {
	switch level {
	case pgx.ReadUncommitted, pgx.ReadCommitted:
		return 1
	case pgx.RepeatableRead:
		return 2
	case pgx.Serializable:
		return 3
	}
	return 0
}
