package wire_test

import (
	"cmp"
	"context"
	"database/sql/driver"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/callsite"
	"github.com/pguow/pguow/internal/outcome"
	"github.com/pguow/pguow/internal/rowscan"
	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/internal/testenv/wireproxy"
	"github.com/pguow/pguow/internal/wire"
)

const insertSQL = `INSERT INTO t VALUES ($1)`

var begin = wire.Step{SQL: "BEGIN", Kind: wire.Control}

func theirs(sql string, args ...any) wire.Step {
	return wire.Step{SQL: sql, Args: args, Site: callsite.Caller()}
}

// line is a connection behind a proxy.
type line struct {
	*wire.Conn
	*testing.T
	proxy *wireproxy.Proxy
	dsn   string
	mode  pgx.QueryExecMode
}

func inEachMode(t *testing.T, test func(line)) {
	t.Parallel()
	dsn := pgtest.NewDatabase(t, `CREATE TABLE t (n int CHECK (n > 0))`)
	kit.EachMode(t, func(t *testing.T, mode pgx.QueryExecMode) {
		proxy, err := wireproxy.Start(dsn)
		kit.OK(t, err)
		t.Cleanup(proxy.Close)
		config, err := pgx.ParseConfig(proxy.DSN())
		kit.OK(t, err)
		config.DefaultQueryExecMode = mode
		conn, err := pgx.ConnectConfig(t.Context(), config)
		kit.OK(t, err)
		defer conn.Close(t.Context())
		test(line{wire.Of(conn), t, proxy, dsn, mode})
	})
}

func (l line) send(steps ...wire.Step) wire.Report { return l.Send(l.Context(), steps) }

func (l line) want(r wire.Report, left int, unsent bool, says ...string) {
	l.Helper()
	kit.Equal(l, "left, unsent, failed", []any{r.Left, r.Unsent, r.Err != nil}, []any{left, unsent, left > 0})
	kit.Says(l, r.Err, says...)
}

func TestAReportSaysHowFarTheStepsGot(t *testing.T) {
	inEachMode(t, func(l line) {
		l.want(l.send(begin, theirs(insertSQL, 1), wire.Commit), 0, false)

		l.want(l.send(begin, theirs(insertSQL, 1), theirs(insertSQL+" -- second", 0), wire.Commit), 2, false, "23514", "second")
		kit.Equal(l, "status", l.Status(), outcome.Failed)
		l.Rollback(l.Context())

		l.want(l.send(begin, wire.Commit), 0, false)
		_, _ = l.Pgx.Exec(l.Context(), "BEGIN; SELECT 1 / 0")
		kit.Is(l, l.send(wire.Commit).Err, pgx.ErrTxCommitRollback)

		l.want(l.send(begin, wire.Step{SQL: "SELECT 1 / 0", Kind: wire.Solo}, wire.Commit), 2, true, "22012")
		l.Rollback(l.Context())

		l.want(l.send(begin, theirs("SELECT @a", pgx.StrictNamedArgs{}), wire.Commit), 3, true, "SELECT @a", "rewrite")
		l.want(l.send(begin, theirs(insertSQL, 1), theirs(insertSQL+" -- bad", make(chan int)), wire.Commit), 4, true, "-- bad")
	})
}

func TestALostAnswerIsNotUnsent(t *testing.T) {
	inEachMode(t, func(l line) {
		l.proxy.Inject(wireproxy.Fault{Mode: wireproxy.DropResponse})
		l.want(l.send(begin, wire.Commit), 2, false)
		kit.Equal(l, "status", l.Status(), outcome.Closed)
		l.want(l.send(begin, wire.Commit), 2, true)
	})
}

func TestNothingIsSentAfterAStepThatEndsTheTransaction(t *testing.T) {
	inEachMode(t, func(l line) {
		l.want(l.send(begin, wire.Step{SQL: "ROLLBACK", Kind: wire.Solo}, theirs(insertSQL, 1)), 1, true, "behind the unit's back")
		kit.Equal(l, "rows", kit.One[int](l, l.Pgx, "SELECT count(*) FROM t"), 0)
	})
}

func TestSettingsGovernThePrepareAndCostNothingOnceWarm(t *testing.T) {
	inEachMode(t, func(l line) {
		for _, kind := range []wire.Kind{wire.Setting, wire.Fence} {
			kit.OK(l, l.Pgx.DeallocateAll(l.Context()))
			for _, warm := range []bool{false, true} {
				before := l.proxy.RoundTrips()
				path := wire.Step{SQL: `SELECT set_config('search_path', $1, true)`, Args: []any{"information_schema"}, Kind: kind}
				l.want(l.send(begin, path, theirs("SELECT FROM schemata"), wire.Commit), 0, false)
				if warm && l.mode != pgx.QueryExecModeDescribeExec {
					kit.Equal(l, "round trips", l.proxy.RoundTrips()-before, 1)
				}
			}
		}
	})
}

func TestASavepointIsSetBeforeALaterStepCanFail(t *testing.T) {
	inEachMode(t, func(l line) {
		for _, bad := range []wire.Step{theirs("SELECT 1 +"), theirs("TABLE nowhere"), theirs(insertSQL, make(chan int)), theirs(insertSQL, 1, 2)} {
			l.want(l.send(begin, theirs(insertSQL, 1)), 0, false)
			if r := l.send(wire.Step{SQL: "SAVEPOINT s", Kind: wire.Savepoint}, bad); r.Left != 1 {
				l.Errorf("%s: got %+v, want only it left", bad.SQL, r)
			}
			_, err := l.Pgx.Exec(l.Context(), "ROLLBACK TO s; ROLLBACK")
			kit.OK(l, err)
		}
	})
}

func TestAnInterruptedStepIsHeardOutAndItsConnectionNotReused(t *testing.T) {
	inEachMode(t, func(l line) {
		ctx, cancel := context.WithCancel(l.Context())
		l.want(l.SendAndListen(ctx, []wire.Step{begin}), 0, false)
		l.Reset(ctx)
		kit.Equal(l, "status", l.Status(), outcome.Idle)

		kit.Hold(l, l.dsn, "SELECT pg_advisory_xact_lock(1)")
		wait := kit.Go(func() error {
			return l.SendAndListen(ctx, []wire.Step{begin, theirs("SELECT pg_advisory_xact_lock(1)"), wire.Commit}).Err
		})
		pgtest.WaitBlocked(l, l.dsn, 1)
		cancel()
		kit.Code(l, wait(), "57014")
		kit.Equal(l, "status", l.Status(), outcome.Failed)
		l.want(l.SendAndListen(ctx, []wire.Step{wire.Commit}), 1, true, "canceled")
		l.Reset(ctx)
		kit.Equal(l, "status", l.Status(), outcome.Closed)
	})
}

type explosive struct{}

func (explosive) Value() (driver.Value, error) { panic("boom") }

func TestAPanicIsReportedOnce(t *testing.T) {
	inEachMode(t, func(l line) {
		l.want(l.send(begin), 0, false)
		kit.Equal(l, "before", l.Dropped(), false)
		func() {
			defer func() { _ = recover() }()
			l.send(theirs(insertSQL, explosive{}))
		}()
		kit.Equal(l, "after", []bool{l.Dropped(), l.Dropped()}, []bool{true, false})
		if l.Reset(l.Context()); l.Status() != outcome.Closed {
			l.want(l.send(begin, wire.Commit), 0, false)
		}
	})
}

// misread is a Result that finds nonsense in any answer.
type misread struct{}

func (misread) Read(results pgx.BatchResults) error {
	_, err := results.Exec()
	return cmp.Or(err, rowscan.ErrGarbled)
}

func (misread) Explain(err error) error { return err }

func TestAnAnswerThatMakesNoSenseEndsTheConnection(t *testing.T) {
	inEachMode(t, func(l line) {
		l.want(l.send(begin, wire.Step{SQL: "SELECT 1", Result: misread{}}, wire.Commit), 2, false, "no sense")
		kit.Equal(l, "status", l.Status(), outcome.Closed)
	})
}
