package retry_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/optimistic"
	"github.com/pguow/pguow/retry"
)

func state(code string) error { return &pgconn.PgError{Code: code} }

var deadlock = state("40P01")

func TestClassifyLooksThroughWrappingAndJoining(t *testing.T) {
	for err, want := range map[error]retry.Reason{
		deadlock:                    retry.Deadlock,
		state("55P03"):              retry.LockTimeout,
		state("40001"):              retry.Serialization,
		optimistic.ErrConflict:      retry.Conflict,
		&optimistic.ConflictError{}: retry.Conflict,
		&pgconn.PgError{Code: "0A000", Routine: "RevalidateCachedQuery"}: retry.StalePlan,
		state("0A000"): retry.None, state("23505"): retry.None, state("40003"): retry.None, state("08007"): retry.None,
		state("40002"): retry.None, state("57014"): retry.None, state("57P01"): retry.None, io.ErrUnexpectedEOF: retry.None,
		context.Canceled: retry.None, context.DeadlineExceeded: retry.None, optimistic.ErrNotFound: retry.None,
		errors.Join(deadlock, retry.ErrCommitUnknown): retry.None,
	} {
		for _, form := range []error{err, fmt.Errorf("wrapped: %w", err), errors.Join(state("23514"), err)} {
			kit.Equal(t, form.Error(), retry.Classify(form), want)
		}
	}
	kit.Equal(t, "nil", retry.Classify(nil), retry.None)
}

func TestAConnectionErrorIsRetriedOnlyIfNothingWasSent(t *testing.T) {
	dsn, ctx := pgtest.NewDatabase(t, ""), t.Context()
	config, err := pgx.ParseConfig(dsn)
	kit.OK(t, err)
	conn, err := pgx.ConnectConfig(ctx, config)
	kit.OK(t, err)
	exec := func(ctx context.Context, sql string) retry.Reason {
		_, err := conn.Exec(ctx, sql)
		kit.Says(t, err, "")
		return retry.Classify(err)
	}
	rows, _ := conn.Query(ctx, "SELECT 1")
	kit.Equal(t, "busy", exec(ctx, "SELECT 1"), retry.None)
	rows.Close()
	cancelled, cancel := context.WithCancel(ctx)
	cancel()
	kit.Equal(t, "cancelled", exec(cancelled, "SELECT 1"), retry.None)
	kit.Equal(t, "killed under a statement", exec(ctx, "SELECT pg_terminate_backend(pg_backend_pid())"), retry.None)
	kit.Equal(t, "closed beforehand", exec(ctx, "SELECT 1"), retry.Connection)

	config.Database = "no_such_database"
	_, err = pgx.ConnectConfig(ctx, config)
	kit.Equal(t, "wrong database", retry.Classify(err), retry.None)

	listener, err := net.Listen("tcp", "127.0.0.1:0")
	kit.OK(t, err)
	kit.OK(t, listener.Close())
	_, err = pgx.Connect(ctx, "postgres://nobody@"+listener.Addr().String())
	kit.Equal(t, "refused", retry.Classify(err), retry.Connection)
}

// failing runs Do on a fake clock, and returns when each attempt began.
func failing(ctx context.Context, p retry.Policy, fail func(attempt int) error) (starts []time.Duration, err error) {
	began := time.Now()
	err = retry.Do(ctx, p, func(context.Context) error {
		starts = append(starts, time.Since(began))
		return fail(len(starts))
	})
	return starts, err
}

func always(err error) func(int) error { return func(int) error { return err } }

func TestDelaysGrowWithJitterUpToTheLimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		starts, err := failing(t.Context(), retry.Policy{MaxAttempts: 40, InitialInterval: 10 * time.Millisecond, MaxInterval: 300 * time.Millisecond}, always(deadlock))
		kit.Is(t, err, retry.ErrExhausted)
		kit.Is(t, err, deadlock)
		kit.Says(t, err, "gave up after 40 attempts")
		if starts[1] < 5*time.Millisecond || starts[1] > 15*time.Millisecond {
			t.Errorf("the first delay is %v", starts[1])
		}
		distinct := map[time.Duration]bool{}
		for i := 10; i < len(starts); i++ {
			delay := starts[i] - starts[i-1]
			if distinct[delay] = true; delay < 100*time.Millisecond || delay > 300*time.Millisecond {
				t.Errorf("delay %d is %v", i, delay)
			}
		}
		if len(distinct) < 25 {
			t.Errorf("only %d of 30 long delays differ", len(distinct))
		}
	})
}

func TestTimeLimitsKeepTheLastCause(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		began := time.Now()
		_, err := failing(t.Context(), retry.Policy{MaxAttempts: 1000, MaxElapsed: time.Second}, always(deadlock))
		kit.Is(t, err, retry.ErrExhausted)
		kit.Equal(t, "within MaxElapsed", time.Since(began) <= time.Second, true)

		starts, _ := failing(t.Context(), retry.Policy{MaxAttempts: 1000, MaxElapsed: -1}, always(deadlock))
		kit.Equal(t, "attempts with no time limit", len(starts), 1000)

		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		_, err = failing(ctx, retry.Policy{}, always(deadlock))
		kit.Is(t, err, context.DeadlineExceeded)
		kit.Is(t, err, deadlock)
		kit.Equal(t, "the context when Do gave up", ctx.Err(), nil)

		ctx, cancel = context.WithCancel(t.Context())
		time.AfterFunc(time.Second, cancel)
		_, err = failing(ctx, retry.Policy{InitialInterval: time.Hour, MaxElapsed: -1}, always(deadlock))
		kit.Is(t, err, context.Canceled)
		kit.Is(t, err, deadlock)

		ctx, cancel = context.WithCancel(t.Context())
		defer cancel()
		_, err = failing(ctx, retry.Policy{}, func(attempt int) error {
			if attempt == 1 {
				return deadlock
			}
			cancel()
			return ctx.Err()
		})
		kit.Is(t, err, context.Canceled)
		kit.Is(t, err, deadlock)
	})
}

func TestWhatIsAndIsNotRepeated(t *testing.T) {
	own, anything := errors.New("own"), func(error) bool { return true }
	conflict := func(version int) error {
		return &optimistic.ConflictError{Table: "t", Key: 1, Expected: int64(version)}
	}
	for name, c := range map[string]struct {
		also      func(error) bool
		fail      func(int) error
		attempts  int
		exhausted bool
	}{
		"success":                    {nil, always(nil), 1, false},
		"own error":                  {nil, always(own), 1, false},
		"named by Also":              {anything, always(own), 5, true},
		"unknown commit, with Also":  {anything, always(retry.ErrCommitUnknown), 1, false},
		"40003, with Also":           {anything, always(state("40003")), 1, false},
		"a new version each time":    {nil, conflict, 5, true},
		"the caller's stale version": {nil, always(conflict(7)), 2, false},
	} {
		starts, err := failing(t.Context(), retry.Policy{MaxAttempts: 5, MaxInterval: time.Microsecond, Also: c.also}, c.fail)
		kit.Equal(t, name+": attempts", len(starts), c.attempts)
		kit.Equal(t, name+": exhausted", errors.Is(err, retry.ErrExhausted), c.exhausted)
		if !c.exhausted {
			kit.Equal(t, name+": error", err, c.fail(1))
		}
	}
}

func TestANonsensicalPolicyIsRefused(t *testing.T) {
	for want, p := range map[string]retry.Policy{
		"MaxAttempts is -1":   {MaxAttempts: -1},
		"cannot be negative":  {InitialInterval: -1},
		"exceeds MaxInterval": {InitialInterval: time.Second, MaxInterval: time.Millisecond},
	} {
		starts, err := failing(t.Context(), p, always(nil))
		kit.Says(t, err, want)
		kit.Equal(t, "attempts", len(starts), 0)
	}
	kit.Says(t, retry.Do(t.Context(), retry.Policy{}, nil), "nil")
}
