package wireproxy_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pguow/pguow/internal/testenv/pgtest"
	"github.com/pguow/pguow/internal/testenv/wireproxy"
)

const insert = `INSERT INTO notes VALUES ($1)`

func isInsert(sql string) bool { return strings.HasPrefix(sql, "INSERT") }

type fixture struct {
	*wireproxy.Proxy
	t              testing.TB
	ctx            context.Context
	serverDSN      string
	direct, client *pgx.Conn
}

func setUp(t testing.TB) *fixture {
	f := &fixture{t: t, serverDSN: pgtest.NewDatabase(t, `CREATE TABLE notes (body text)`)}
	var cancel context.CancelFunc
	f.ctx, cancel = context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	f.Proxy = start(t, f.serverDSN)
	f.direct, f.client = f.connect(f.serverDSN), f.connect(f.DSN())
	return f
}

func start(t testing.TB, dsn string) *wireproxy.Proxy {
	p, err := wireproxy.Start(dsn)
	must(t, err)
	t.Cleanup(p.Close)
	return p
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (f *fixture) connect(dsn string) *pgx.Conn {
	conn, err := pgx.Connect(f.ctx, dsn)
	must(f.t, err)
	f.t.Cleanup(func() { conn.Close(context.Background()) })
	return conn
}

func (f *fixture) exec(sql string, args ...any) error {
	_, err := f.client.Exec(f.ctx, sql, args...)
	return err
}

func (f *fixture) count(from string, args ...any) (n int) {
	if err := f.direct.QueryRow(f.ctx, `SELECT count(*) FROM `+from, args...).Scan(&n); err != nil {
		f.t.Error(err)
	}
	return n
}

func (f *fixture) backendAlive() bool {
	return f.count(`pg_stat_activity WHERE pid = $1`, f.client.PgConn().PID()) > 0
}

func (f *fixture) awaitBackendExit() {
	for f.backendAlive() {
		time.Sleep(time.Millisecond)
	}
}

func closed(c <-chan struct{}) bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

func TestDSNKeepsAllButTheAddress(t *testing.T) {
	for _, dsn := range []string{
		"postgres://ann:p%40ss@127.0.0.1:1/shop?application_name=my%20app&sslmode=require",
		"postgresql:///shop?host=127.0.0.1&port=1&user=ann&password=p%40ss&application_name=my%20app",
		"host=127.0.0.1 port=1 user=ann password=p@ss dbname=shop application_name='my app' sslmode=require",
	} {
		cfg, err := pgconn.ParseConfig(start(t, dsn).DSN())
		must(t, err)
		got := fmt.Sprintln(cfg.Host, cfg.User, cfg.Password, cfg.Database, cfg.RuntimeParams["application_name"])
		if got != "127.0.0.1 ann p@ss shop my app\n" || cfg.Port == 1 || cfg.TLSConfig != nil {
			t.Errorf("%s: got %s port %d, TLS %t", dsn, got, cfg.Port, cfg.TLSConfig != nil)
		}
	}
}

func TestRoundTrips(t *testing.T) {
	f := setUp(t)
	expect := func(what string, want int64, err error) {
		t.Helper()
		must(t, err)
		if got := f.RoundTrips(); got != want {
			t.Fatalf("after %s: %d round trips, want %d", what, got, want)
		}
	}
	expect("start-up", 0, nil)
	expect("a cold statement", 2, f.exec(insert, "a"))
	expect("a warm one", 3, f.exec(insert, "a"))
	var batch pgx.Batch
	for range 2000 {
		batch.Queue(insert, strings.Repeat("x", 500))
	}
	expect("a large batch", 4, f.client.SendBatch(f.ctx, &batch).Close())
	_, err := f.client.PgConn().CopyFrom(f.ctx, strings.NewReader(strings.Repeat("x\n", 100_000)), `COPY notes FROM STDIN`)
	expect("COPY", 5, err)
	expect("a cancel request", 5, f.client.PgConn().CancelRequest(f.ctx))
	err = f.client.Close(f.ctx)
	f.awaitBackendExit()
	expect("goodbye", 5, err)
	if n := f.count("notes"); n != 102_002 {
		t.Errorf("%d rows arrived", n)
	}
}

func TestDroppedFlights(t *testing.T) {
	for mode, wantRows := range map[wireproxy.Mode]int{wireproxy.DropRequest: 1, wireproxy.DropResponse: 2} {
		for _, execMode := range []pgx.QueryExecMode{
			pgx.QueryExecModeCacheStatement, pgx.QueryExecModeCacheDescribe, pgx.QueryExecModeDescribeExec,
			pgx.QueryExecModeExec, pgx.QueryExecModeSimpleProtocol,
		} {
			t.Run(fmt.Sprint(mode, " ", execMode), func(t *testing.T) {
				f := setUp(t)
				f.SetDelay(time.Millisecond)
				must(t, f.exec(insert, execMode, "warm"))
				rowsAtFault := -1
				fired := f.Inject(wireproxy.Fault{Match: isInsert, Mode: mode, Then: func() { rowsAtFault = f.count("notes") }})
				must(t, f.exec(`SELECT $1::text`, execMode, "no match"))

				if err := f.exec(insert, execMode, "struck"); err == nil || !closed(fired) {
					t.Fatalf("error %v, fired %t", err, closed(fired))
				}
				f.awaitBackendExit()
				if rows := f.count("notes"); rows != wantRows || rowsAtFault != wantRows {
					t.Errorf("%d rows at the fault and %d after it, want %d", rowsAtFault, rows, wantRows)
				}
				f.client = f.connect(f.DSN())
				must(t, f.exec(insert, execMode, "the fault is spent"))
			})
		}
	}
}

func TestPendingFaultsFireInOrderAndOnlyOnExecution(t *testing.T) {
	f := setUp(t)
	first, second := f.Inject(wireproxy.Fault{}), f.Inject(wireproxy.Fault{})
	_, err := f.client.Prepare(f.ctx, "named", insert)
	must(t, err)
	if f.exec("named", "a") == nil || !closed(first) || closed(second) {
		t.Fatal("the first execution should fire the first fault alone")
	}
	if f.connect(f.DSN()).Ping(f.ctx) == nil || !closed(second) {
		t.Fatal("the second execution should fire the second fault")
	}
}

func TestEarlierFlightsOfAPipelineAreAnswered(t *testing.T) {
	f := setUp(t)
	f.Inject(wireproxy.Fault{Match: isInsert, Mode: wireproxy.DropResponse})
	pipeline := f.client.PgConn().StartPipeline(f.ctx)
	pipeline.SendQueryParams(`SELECT repeat('Z', 100000)`, nil, nil, nil, nil)
	pipeline.SendPipelineSync()
	pipeline.SendQueryParams(`INSERT INTO notes VALUES ('a')`, nil, nil, nil, nil)
	must(t, pipeline.Sync())
	first, err := pipeline.GetResults()
	must(t, err)
	must(t, first.(*pgconn.ResultReader).Read().Err)
	if pipeline.Close() == nil || f.count("notes") != 1 {
		t.Error("the second flight should run and lose its answer")
	}
}

func TestLingeringBackendKeepsItsLocks(t *testing.T) {
	f := setUp(t)
	must(t, f.exec(`BEGIN; INSERT INTO notes VALUES ('a')`))
	f.Inject(wireproxy.Fault{Mode: wireproxy.Linger})
	if f.exec(`COMMIT`) == nil {
		t.Fatal("COMMIT was answered")
	}
	<-f.client.PgConn().CleanupDone()
	_, err := f.direct.Exec(f.ctx, `BEGIN; SET LOCAL lock_timeout = '200ms'; LOCK notes`)
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); !ok || pgErr.Code != "55P03" {
		t.Fatalf("locking the table: %v, want a lock timeout", err)
	}
	_, err = f.direct.Exec(f.ctx, `ROLLBACK`)
	must(t, err)
	f.Close()
	f.awaitBackendExit()
	if f.count("notes") != 0 {
		t.Error("COMMIT reached the server")
	}
}

func TestBlackholeStaysSilentEvenWhenTheBackendEnds(t *testing.T) {
	f := setUp(t)
	ctx, giveUp := context.WithCancel(f.ctx)
	defer giveUp()
	fired := f.Inject(wireproxy.Fault{Mode: wireproxy.Blackhole})
	result := make(chan error)
	go func() {
		_, err := f.client.Exec(ctx, insert, "a")
		result <- err
	}()
	<-fired
	if f.count("notes") != 1 {
		t.Error("the flight did not run")
	}
	f.count(`pg_terminate_backend($1, 30000)`, f.client.PgConn().PID())
	giveUp()
	if err := <-result; !errors.Is(err, context.Canceled) {
		t.Errorf("got %v, want the client to wait until it gives up", err)
	}
}

func TestCutAfter(t *testing.T) {
	for toServer, wantRows := range map[bool]int{true: 1, false: 2} {
		f := setUp(t)
		f.CutAfter(toServer, 5000)
		must(t, f.exec(insert, "small"))
		if f.exec(insert+" RETURNING body", pgx.QueryExecModeSimpleProtocol, strings.Repeat("x", 5000)) == nil {
			t.Fatalf("toServer %t: no cut", toServer)
		}
		f.awaitBackendExit()
		if got := f.count("notes"); got != wantRows {
			t.Errorf("toServer %t: %d rows, want %d", toServer, got, wantRows)
		}
		must(t, f.connect(f.DSN()).Ping(f.ctx))
	}
}

func TestRefuseAndCutAll(t *testing.T) {
	f := setUp(t)
	f.Refuse(true)
	if _, err := pgx.Connect(f.ctx, f.DSN()); err == nil {
		t.Error("a new connection was accepted")
	}
	must(t, f.client.Ping(f.ctx))
	f.CutAll()
	if f.client.Ping(f.ctx) == nil {
		t.Error("the connection survived CutAll")
	}
	f.Refuse(false)
	f.connect(f.DSN())
}

func TestRetargetMovesOnlyNewConnections(t *testing.T) {
	f := setUp(t)
	other := start(t, f.serverDSN)
	must(t, f.Retarget(other.DSN()))
	must(t, f.client.Ping(f.ctx))
	must(t, f.connect(f.DSN()).Ping(f.ctx))
	if got := other.RoundTrips(); got != 1 {
		t.Errorf("the new target saw %d round trips, want 1", got)
	}
}

func TestDelayHoldsAFlightBackButNotClose(t *testing.T) {
	f := setUp(t)
	f.SetDelay(time.Hour)
	ctx, cancel := context.WithTimeout(f.ctx, 100*time.Millisecond)
	defer cancel()
	if _, err := f.client.Exec(ctx, `INSERT INTO notes VALUES ('a')`); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("got %v, want a timeout", err)
	}
	f.Close()
	f.awaitBackendExit()
	if f.count("notes") != 0 {
		t.Error("the flight arrived early")
	}
}

// The difference between the rows is the delay that is really added.
func BenchmarkRoundTrip(b *testing.B) {
	f := setUp(b)
	ping := func(conn *pgx.Conn) func(*testing.B) {
		return func(b *testing.B) {
			for b.Loop() {
				must(b, conn.Ping(b.Context()))
			}
		}
	}
	b.Run("direct", ping(f.direct))
	b.Run("proxy", ping(f.client))
	f.SetDelay(time.Millisecond)
	b.Run("proxy+1ms", ping(f.client))
}
