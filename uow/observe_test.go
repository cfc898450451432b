package uow_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"
	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/trace"

	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/internal/testenv/wireproxy"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/optimistic"
	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
	"github.com/pguow/pguow/uowtest"
)

func telemetryNothing(context.Context, *uow.Tx) error { return nil }

func telemetrySetUp(t *testing.T) (*telemetryProbe, *uow.DB, string) {
	p, dsn := telemetryNewProbe(t), pgtest.NewDatabase(t, telemetrySchema)
	return p, p.open(dsn), dsn
}

// telemetryHold runs sql in a transaction of another pool, and returns what ends it.
func telemetryHold(t *testing.T, dsn, sql string) (release func()) {
	t.Helper()
	tx, err := pgtest.Pool(t, dsn, 1).Begin(t.Context())
	telemetryMust(t, err)
	release = func() { _ = tx.Rollback(context.Background()) }
	t.Cleanup(release)
	_, err = tx.Exec(t.Context(), sql)
	telemetryMust(t, err)
	return release
}

// telemetryQueryTracer is a user's own pgx tracer.
type telemetryQueryTracer struct{ trace.Tracer }

func (q telemetryQueryTracer) TraceQueryStart(ctx context.Context, _ *pgx.Conn, _ pgx.TraceQueryStartData) context.Context {
	ctx, _ = q.Start(ctx, "query")
	return ctx
}

func (telemetryQueryTracer) TraceQueryEnd(ctx context.Context, _ *pgx.Conn, _ pgx.TraceQueryEndData) {
	trace.SpanFromContext(ctx).End()
}

func (q telemetryQueryTracer) TraceBatchStart(ctx context.Context, _ *pgx.Conn, _ pgx.TraceBatchStartData) context.Context {
	ctx, _ = q.Start(ctx, "batch")
	return ctx
}

func (telemetryQueryTracer) TraceBatchQuery(context.Context, *pgx.Conn, pgx.TraceBatchQueryData) {}

func (telemetryQueryTracer) TraceBatchEnd(ctx context.Context, _ *pgx.Conn, _ pgx.TraceBatchEndData) {
	trace.SpanFromContext(ctx).End()
}

func TestTelemetrySpansShowAUnitAndItsQueries(t *testing.T) {
	p := telemetryNewProbe(t)
	tracer := p.config.TracerProvider.Tracer("user")
	config, err := pgxpool.ParseConfig(pgtest.NewDatabase(t, telemetrySchema))
	telemetryMust(t, err)
	config.ConnConfig.Tracer = telemetryQueryTracer{tracer}
	uow.Guard(config)
	pool, err := pgxpool.NewWithConfig(t.Context(), config)
	telemetryMust(t, err)
	defer pool.Close()
	db, err := uow.New(pool, p.config)
	telemetryMust(t, err)
	defer db.Close()

	ctx, request := tracer.Start(t.Context(), "request")
	_, err = uow.Run(ctx, db, uow.Options{Name: "pay"}, uow.Work[int, int]{
		Read: func(ctx context.Context, q uow.Reader) (int, error) { return uow.Get[int](ctx, q, `SELECT 1`) },
		Write: func(ctx context.Context, tx *uow.Tx, _ int) (int, error) {
			if tx.Attempt() == 1 {
				return 0, &pgconn.PgError{Code: "40001"}
			}
			tx.AfterCommit(func(ctx context.Context) error {
				_, span := tracer.Start(ctx, "mail")
				span.End()
				return errors.New("no mail today")
			})
			return uow.Value(ctx, tx, uow.Options{Name: "fee"}, func(ctx context.Context, tx *uow.Tx) (int, error) {
				return uow.Get[int](ctx, tx, `SELECT 2`)
			})
		},
	})
	request.End()
	telemetryMust(t, err)

	p.wantTree("request(pay[retry](attempt!serialization(read(batch)) " +
		"attempt(read(batch) fee(batch batch) batch) hooks[hook failed](mail)))")
	p.wantSpan("pay", "uow.outcome=committed", "uow.attempts=2", "db.operation.name=pay")
	p.wantSpan("attempt", "uow.attempt=1", "db.response.status_code=40001")
	p.want(1, "uow.duration", "db.operation.name=pay", "uow.outcome=committed")
	p.want(1, "uow.retries", "db.operation.name=pay", "uow.retry.reason=serialization")
	p.want(1, "uow.hook.failures", "db.operation.name=pay")
	p.want(2, "uow.lock.hold_time", "db.operation.name=pay")
	p.want(0, "uow.lock.wait_time")
	if bounds := p.total("uow.duration").bounds; bounds[0] > 0.001 {
		t.Errorf("the buckets %v do not suit milliseconds", bounds)
	}
}

func TestTelemetryEndsTheSpansOfAPanic(t *testing.T) {
	p, db, _ := telemetrySetUp(t)
	func() {
		defer func() { _ = recover() }()
		_ = db.Do(t.Context(), uow.Options{Name: "outer"}, func(ctx context.Context, tx *uow.Tx) error {
			return tx.Do(ctx, uow.Options{Name: "inner"}, func(context.Context, *uow.Tx) error { panic("oops") })
		})
	}()
	p.wantTree("outer!panic(attempt!panic(inner!panic))")
	p.want(1, "uow.duration", "uow.outcome=rolled_back", "error.type=panic")
}

func TestTelemetryCountsOnlyRetriesThatHappen(t *testing.T) {
	p, db, dsn := telemetrySetUp(t)
	release := telemetryHold(t, dsn, `SELECT FROM accounts WHERE id = 1 FOR UPDATE`)
	o := uow.Options{Name: "late", Locks: lockorder.Set{telemetryAccounts.ForUpdate(1)}, LockTimeout: 20 * time.Millisecond, Retry: &retry.Policy{MaxAttempts: 3}}
	if err := db.Do(t.Context(), o, telemetryNothing); !errors.Is(err, retry.ErrExhausted) {
		t.Fatal(err)
	}
	p.want(3, "uow.lock.timeouts", "db.operation.name=late", "db.collection.name=accounts")
	p.want(2, "uow.retries", "uow.retry.reason=lock_timeout")
	p.want(1, "uow.duration", "uow.outcome=rolled_back", "error.type=lock_timeout")
	p.want(0, "uow.lock.hold_time")
	if wait := p.total("uow.lock.wait_time"); wait.value != 3 || wait.seconds < 0.06 {
		t.Errorf("three waits of 20ms were recorded as %+v", wait)
	}

	release()
	telemetryMust(t, uowtest.RetryOnce(db).Do(t.Context(), uow.Options{Name: "rehearsed"}, telemetryNothing))
	p.wantSpan("rehearsed", "uow.attempts=2")
	p.want(0, "uow.retries", "db.operation.name=rehearsed")
}

func TestTelemetryTellsWaitingFromHolding(t *testing.T) {
	p, db, _ := telemetrySetUp(t)
	o := uow.Options{Name: "slow", Locks: lockorder.Set{telemetryAccounts.ForUpdate(1)}}
	telemetryMust(t, db.Do(t.Context(), o, func(ctx context.Context, tx *uow.Tx) error {
		tx.Queue(`SELECT pg_sleep(0.05)`)
		return nil
	}))
	wait, hold, whole := p.total("uow.lock.wait_time"), p.total("uow.lock.hold_time"), p.total("uow.duration")
	if wait.value != 1 || hold.seconds < 0.05 || wait.seconds+hold.seconds > whole.seconds {
		t.Errorf("waited %+v and held %+v of %+v", wait, hold, whole)
	}
	o.Name = "apply"
	telemetryMust(t, db.Apply(t.Context(), o, uow.SQL(`SELECT 1`)))
	p.want(1, "uow.lock.wait_time", "db.operation.name=apply")
	p.want(1, "uow.lock.hold_time", "db.operation.name=apply")
}

func TestTelemetryGivesALockOrderRestartItsOwnReason(t *testing.T) {
	p, db, dsn := telemetrySetUp(t)
	release := telemetryHold(t, dsn, `SELECT FROM accounts WHERE id = 1 FOR UPDATE`)
	telemetryMust(t, db.Do(t.Context(), uow.Options{Locks: lockorder.Set{telemetryAccounts.ForUpdate(2)}}, func(ctx context.Context, tx *uow.Tx) error {
		defer release()
		return tx.Lock(ctx, telemetryAccounts.ForUpdate(1))
	}))
	p.want(1, "uow.retries", "uow.retry.reason=lock_order")
	p.want(0, "uow.version.conflicts")
	p.want(0, "uow.lock.timeouts")
	p.want(4, "uow.lock.wait_time")
}

func TestTelemetryCountsVersionConflicts(t *testing.T) {
	type account struct{ ID, Balance, Version int }
	p, db, _ := telemetrySetUp(t)
	telemetryMust(t, db.Do(t.Context(), uow.Options{Name: "edit"}, func(ctx context.Context, tx *uow.Tx) error {
		_, err := optimistic.NewTable[account](telemetryAccounts).Update(ctx, tx, account{ID: 1, Version: 2 - tx.Attempt()})
		return err
	}))
	p.want(1, "uow.version.conflicts", "db.operation.name=edit", "db.collection.name=accounts")
	p.want(1, "uow.retries", "uow.retry.reason=version_conflict")
}

func TestTelemetryCountsRefusalsThatTheCallbackIgnores(t *testing.T) {
	p, db, _ := telemetrySetUp(t)
	telemetryMust(t, db.Do(t.Context(), uow.Options{Name: "greedy"}, func(ctx context.Context, _ *uow.Tx) error {
		_ = db.Pool().Ping(ctx)
		_ = db.Do(ctx, uow.Options{}, telemetryNothing)
		return nil
	}))
	p.want(2, "uow.connection.refusals", "db.operation.name=greedy")
}

func telemetryProxy(t *testing.T) *wireproxy.Proxy {
	proxy, err := wireproxy.Start(pgtest.NewDatabase(t, telemetrySchema))
	telemetryMust(t, err)
	t.Cleanup(proxy.Close)
	return proxy
}

func TestTelemetryCountsUnknownCommits(t *testing.T) {
	p, proxy := telemetryNewProbe(t), telemetryProxy(t)
	db := p.open(proxy.DSN())
	proxy.Inject(wireproxy.Fault{Mode: wireproxy.DropResponse, Match: func(sql string) bool { return sql == "COMMIT" }})
	if err := db.Apply(t.Context(), uow.Options{Name: "lost"}, uow.SQL(`UPDATE accounts SET balance = 1`)); !errors.Is(err, uow.ErrCommitUnknown) {
		t.Fatal(err)
	}
	p.want(1, "uow.unknown_commits", "db.operation.name=lost")
	p.want(1, "uow.duration", "uow.outcome=unknown")
}

func TestTelemetryWatchesAPoolOnceAndUntilClose(t *testing.T) {
	p, dsn := telemetryNewProbe(t), pgtest.NewDatabase(t, "")
	pool := pgtest.Pool(t, dsn, 1)
	p.config.AcquireTimeout = -1
	patient, err := uow.New(pool, p.config)
	telemetryMust(t, err)
	p.config.AcquireTimeout, p.config.ReadPool = time.Millisecond, pgtest.Pool(t, dsn, 3)
	hasty, err := uow.New(pool, p.config)
	telemetryMust(t, err)

	c := pool.Config().ConnConfig
	name := fmt.Sprintf("db.client.connection.pool.name=%s:%d/%s", c.Host, c.Port, c.Database)
	conn, err := pool.Acquire(t.Context())
	telemetryMust(t, err)
	defer conn.Release()
	if err := hasty.Do(t.Context(), uow.Options{}, telemetryNothing); !errors.Is(err, uow.ErrPoolExhausted) {
		t.Fatal(err)
	}
	done := telemetryGo(func() error { return patient.Do(t.Context(), uow.Options{}, telemetryNothing) })
	for deadline := time.Now().Add(time.Minute); p.total("db.client.connection.pending_requests", name).value != 1; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("the waiter never showed")
		}
	}
	p.want(1, "db.client.connection.limit", name)
	p.want(3, "db.client.connection.limit", name+" (read)")
	p.want(1, "db.client.connection.count", name, "db.client.connection.state=used")
	p.want(1, "db.client.connection.timeouts", name)

	conn.Release()
	telemetryMust(t, <-done)
	p.want(0, "db.client.connection.pending_requests")
	p.want(1, "db.client.connection.count", name, "db.client.connection.state=idle")
	p.want(1, "db.client.connection.wait_time", name)
	p.want(1, "db.client.connection.use_time", name)

	hasty.Close()
	p.want(1, "db.client.connection.limit")
	patient.Close()
	p.want(0, "db.client.connection.limit")
}

func TestTelemetryCarriesNoKeyOrArgument(t *testing.T) {
	const canary = "canary-4711"
	type secret struct{ Name, Note string }
	p := telemetryNewProbe(t)
	db := p.open(pgtest.NewDatabase(t, `CREATE TABLE secrets (name text PRIMARY KEY, note text, version int DEFAULT 1);
		INSERT INTO secrets VALUES ('`+canary+`')`))
	secrets := lockorder.NewTable[string]("secrets", "name")
	exec := func(sql string, args ...any) func(context.Context, *uow.Tx) error {
		return func(ctx context.Context, tx *uow.Tx) error {
			_, err := tx.Exec(ctx, sql, args...)
			return err
		}
	}
	for name, fail := range map[string]func(context.Context, *uow.Tx) error{
		"encoding":        exec(`SELECT $1::int`, secret{Name: canary}),
		"message":         exec(`SELECT $1::text::int`, canary),
		"forged deadlock": exec(`DO $$BEGIN RAISE '` + canary + `' USING ERRCODE = '40P01', DETAIL = '` + canary + `'; END$$`),
		"missing":         func(ctx context.Context, tx *uow.Tx) error { return tx.Lock(ctx, secrets.ForUpdate(canary+"!")) },
		"own":             func(context.Context, *uow.Tx) error { return errors.New(canary) },
		"queued": func(ctx context.Context, tx *uow.Tx) error {
			tx.Queue(`INSERT INTO secrets VALUES ('` + canary + `')`)
			return exec(`SELECT`)(ctx, tx)
		},
		"conflict": func(ctx context.Context, tx *uow.Tx) error {
			type row struct {
				secret
				Version int
			}
			return optimistic.NewTable[row](secrets).Delete(ctx, tx, row{secret: secret{Name: canary}})
		},
	} {
		o := uow.Options{Name: name, Locks: lockorder.Set{secrets.ForUpdate(canary)}, Retry: &retry.Policy{MaxAttempts: 2}}
		err := db.Do(t.Context(), o, func(ctx context.Context, tx *uow.Tx) error {
			tx.AfterRollback(func(_ context.Context, cause error) error {
				if name == "own" { // what a hook says in its own words is logged
					return errors.New("no database error")
				}
				return cause
			})
			tx.AfterRollback(func(_ context.Context, cause error) error {
				if name == "own" {
					panic("no database error")
				}
				panic("flattened: " + cause.Error())
			})
			return tx.Do(ctx, uow.Options{}, fail)
		})
		if err == nil || !strings.Contains(err.Error(), canary) {
			t.Errorf("%s: the error holds no canary, so it proves nothing: %v", name, err)
		}
		p.want(2, "uow.hook.failures", "db.operation.name="+name)
	}
	p.wantSpan("queued", "error.type=server", "db.response.status_code=23505", "db.collection.name=secrets")
	p.wantSpan("missing", "error.type=missing_row", "db.collection.name=secrets")
	if all := p.everything(); strings.Contains(all, canary) || !strings.Contains(all, "hook failed") {
		t.Errorf("reported:\n%s", all)
	}
}

// The global providers can be set once in a process, so this test runs in one of its own.
func TestTelemetryUsesGlobalProvidersSetAfterOpen(t *testing.T) {
	const dsnVar = "PGUOW_TELEMETRY_TEST_DSN"
	if os.Getenv(dsnVar) == "" {
		child := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^"+t.Name()+"$", "-test.v")
		child.Env = append(os.Environ(), dsnVar+"="+pgtest.NewDatabase(t, ""))
		if output, err := child.CombinedOutput(); err != nil || !strings.Contains(string(output), "--- PASS") {
			t.Fatalf("%v\n%s", err, output)
		}
		return
	}
	p := telemetryNewProbe(t)
	providers := p.config
	p.config = uow.Config{}
	db := p.open(os.Getenv(dsnVar))
	telemetryMust(t, db.Do(t.Context(), uow.Options{Name: "before"}, telemetryNothing))
	otel.SetTracerProvider(providers.TracerProvider)
	otel.SetMeterProvider(providers.MeterProvider)
	telemetryMust(t, db.Do(t.Context(), uow.Options{Name: "after"}, telemetryNothing))
	p.wantTree("after(attempt)")
	p.want(1, "uow.duration")
	p.want(int64(db.Pool().Stat().MaxConns()), "db.client.connection.limit")
	db.Close()
	p.want(0, "db.client.connection.limit")
}

func TestTelemetryNamesTheUnitInStatActivity(t *testing.T) {
	proxy := telemetryProxy(t)
	observer := pgtest.Pool(t, proxy.DSN(), 1)
	for _, c := range []struct{ application, unit, want string }{
		{"shop", "checkout", "shop uow:checkout"},
		{"", "checkout", "uow:checkout"},
		{"my shop", "it's $1; --", "my shop uow:it's $1; --"},
		{strings.Repeat("a", 63), strings.Repeat("u", 100), strings.Repeat("a", 18) + " uow:" + strings.Repeat("u", 40)},
		// The server replaces each byte that is not ASCII, with more than one from version 16 on.
		{"shop", "x" + strings.Repeat("ü", 50), "shop uow:x"},
	} {
		config, err := pgxpool.ParseConfig(proxy.DSN())
		telemetryMust(t, err)
		config.MaxConns, config.ConnConfig.RuntimeParams["application_name"] = 1, c.application
		config.ShouldPing = func(context.Context, pgxpool.ShouldPingParams) bool { return false }
		pool, err := pgxpool.NewWithConfig(t.Context(), config)
		telemetryMust(t, err)
		t.Cleanup(pool.Close)
		db, err := uow.New(pool, uow.Config{})
		telemetryMust(t, err)
		t.Cleanup(db.Close)
		pid, err := uow.Get[int](t.Context(), pool, `SELECT pg_backend_pid()`)
		telemetryMust(t, err)
		shown := func() string {
			name, err := uow.Get[string](t.Context(), observer, `SELECT application_name FROM pg_stat_activity WHERE pid = $1`, pid)
			telemetryMust(t, err)
			return name
		}

		for _, outcome := range []error{nil, errors.New("roll back")} {
			_ = db.Do(t.Context(), uow.Options{Name: c.unit}, func(ctx context.Context, tx *uow.Tx) error {
				telemetryMust(t, errorOf(tx.Exec(ctx, "SELECT 1")))
				if got := shown(); got != c.want && (!strings.Contains(c.unit, "ü") || !strings.HasPrefix(got, c.want)) {
					t.Errorf("during the unit the name is %q, want %q", got, c.want)
				}
				return outcome
			})
			if got := shown(); got != c.application {
				t.Errorf("after the unit the name is %q, want %q", got, c.application)
			}
		}
		before := proxy.RoundTrips()
		telemetryMust(t, db.Do(t.Context(), uow.Options{Name: c.unit}, telemetryNothing))
		if trips := proxy.RoundTrips() - before; trips != 2 {
			t.Errorf("an empty unit took %d round trips, want BEGIN's and COMMIT's", trips)
		}
	}
}

func TestTelemetryShowsAUnitInLine(t *testing.T) {
	p := telemetryNewProbe(t)
	p.config.LockTimeout = -1
	f := newFixture(t, 2, p.config)
	release := kit.Hold(t, f.dsn, `SELECT FROM accounts FOR UPDATE`)
	o := uow.Options{Name: "top up", Locks: lockorder.Set{accounts.ForUpdate(1)}}
	seated := f.crowd(1, func(int) error { return f.add(o, 1) })
	inLine := f.crowd(1, func(int) error { return f.add(o, 1) })
	p.want(1, "uow.line.step_outs", "db.operation.name=top up")
	eventually(t, "the gauge shows it", func() bool { return p.total("uow.line.waiting").value == 1 })
	release()
	telemetryMust(t, errors.Join(seated(), inLine()))

	p.wantSpan("line", "db.collection.name=accounts")
	p.want(0, "uow.line.waiting")
	p.want(0, "uow.retries")
	if waits := p.total("uow.line.wait_time", "db.operation.name=top up", "db.collection.name=accounts"); waits.value == 0 || waits.seconds <= 0 {
		t.Errorf("the waits in line are %+v", waits)
	}
}
