package faults

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/testenv/pgserver"
	"github.com/pguow/pguow/internal/testenv/pgtest"
	"github.com/pguow/pguow/internal/testenv/wireproxy"
	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
)

const schema = `
CREATE TABLE counters (id bigint PRIMARY KEY, n bigint NOT NULL, version bigint NOT NULL);
INSERT INTO counters VALUES (1, 0, 0), (2, 0, 0);`

// A route is how a pool reaches the server.
type route struct {
	mode    string // pgx's default_query_exec_mode
	bouncer bool   // through a PgBouncer
	behind  bool   // the proxy stands between that and the server, not before it
}

func (r route) String() string {
	if r.behind {
		return "behind_pgbouncer_" + r.mode
	}
	if r.bouncer {
		return "pgbouncer_" + r.mode
	}
	return r.mode
}

var (
	direct    = []route{{mode: "cache_statement"}, {mode: "cache_describe"}, {mode: "describe_exec"}, {mode: "exec"}, {mode: "simple_protocol"}}
	routes    = append([]route{{mode: bouncerMode(), bouncer: true}}, direct...)
	everyLink = append([]route{{mode: bouncerMode(), bouncer: true, behind: true}}, routes...)
)

// bouncerMode is pgx's default, if the installed PgBouncer can serve that.
func bouncerMode() string {
	if pgtest.CurrentPgBouncer() {
		return "cache_statement"
	}
	return "exec"
}

// A setup is what a test changes about its rig.
type setup struct {
	route
	server *pgserver.Server // default: the shared one
	dsn    string           // of a database with counters, in place of a role on the server
	pooler string           // the DSN of one that leads there, for the proxy to stand before
	config uow.Config
	pool   func(*pgxpool.Config)
}

// A rig is a DB behind a proxy, with a role and a schema of its own.
type rig struct {
	*testing.T
	db    *uow.DB
	proxy *wireproxy.Proxy
	dsn   string        // straight to the server
	probe *pgxpool.Pool // likewise, for the test's own questions
	dials atomic.Int64  // attempts to connect, the pool's or not
}

func newRig(t *testing.T, s setup) *rig {
	t.Helper()
	var err error
	if s.server == nil {
		s.server, err = sharedServer()
		must(t, err)
	}
	r := &rig{T: t, dsn: s.dsn}
	if r.dsn == "" {
		r.dsn = pgtest.NewRole(t, s.server, schema)
	}
	r.probe = pgtest.Pool(t, r.dsn, 1)
	target := cmp.Or(s.pooler, r.dsn)
	if s.bouncer && !s.behind {
		target = pgtest.PgBouncer(t, target)
	}
	r.proxy, err = wireproxy.Start(target)
	must(t, err)
	t.Cleanup(r.proxy.Close)
	if target = r.proxy.DSN(); s.behind {
		target = pgtest.PgBouncer(t, target)
	}

	config, err := pgxpool.ParseConfig(target + "&pool_max_conns=1&default_query_exec_mode=" + cmp.Or(s.mode, "cache_statement"))
	must(t, err)
	config.BeforeConnect = func(context.Context, *pgx.ConnConfig) error {
		r.dials.Add(1)
		return nil
	}
	if s.pool != nil {
		s.pool(config)
	}
	uow.Guard(config)
	pool, err := pgxpool.NewWithConfig(context.Background(), config)
	must(t, err)

	// No timeout may come to the rescue of a lock or a connection that was left behind.
	s.config.LockTimeout, s.config.IdleTimeout, s.config.AcquireTimeout = -1, -1, patience
	s.config.Retry = retry.Policy{MaxAttempts: 10_000, MaxElapsed: patience}
	s.config.Logger = slog.New(slog.DiscardHandler)
	r.db, err = uow.New(pool, s.config)
	must(t, err)
	t.Cleanup(func() {
		r.db.Close()
		await(t, "each connection is back in the pool", func() bool { return pool.Stat().AcquiredConns() == 0 })
		pool.Close()
	})
	return r
}

// onRoutes runs test once for each route, in parallel.
func onRoutes(t *testing.T, routes []route, test func(*testing.T, route)) {
	t.Parallel()
	for _, route := range routes {
		t.Run(route.String(), func(t *testing.T) {
			t.Parallel()
			test(t, route)
		})
	}
}

// each runs test for each way to write, on a pool that has just done so.
func (r *rig) each(name string, ways []way, test func(way)) {
	parent := r.T
	defer func() { r.T = parent }()
	for _, w := range ways {
		ok := parent.Run(strings.TrimSuffix(w.name+"/"+name, "/"), func(t *testing.T) {
			r.T = t
			r.wantCommitted(r.write(t.Context(), w))
			test(w)
		})
		if !ok {
			parent.FailNow() // a fault may be pending, or a lock held
		}
	}
}

// outside returns a connection that no fault of the proxy reaches. The caller closes it.
func (r *rig) outside() *pgx.Conn {
	r.Helper()
	conn, err := pgx.Connect(r.Context(), r.dsn)
	must(r.T, err)
	return conn
}

func (r *rig) exec(sql string, args ...any) {
	r.Helper()
	_, err := r.probe.Exec(r.Context(), sql, args...)
	must(r.T, err)
}

func ask[T any](r *rig, sql string, args ...any) T {
	r.Helper()
	ctx, cancel := context.WithTimeout(r.Context(), patience)
	defer cancel()
	answer, err := uow.Get[T](ctx, r.probe, sql, args...)
	if err != nil {
		r.Fatalf("%s: %v", sql, err)
	}
	return answer
}

// hold runs sql in a transaction that lasts until release is called.
func (r *rig) hold(sql string) (release func()) {
	r.Helper()
	conn := r.outside()
	release = func() {
		_, _ = conn.Exec(context.Background(), "ROLLBACK") // fails the second time
		_ = conn.Close(context.Background())
	}
	r.Cleanup(release)
	_, err := conn.Exec(r.Context(), "BEGIN; "+sql)
	must(r.T, err)
	return release
}

// awaitWaiter returns once a backend of the role waits for the given kind of thing.
func (r *rig) awaitWaiter(event string) {
	r.Helper()
	await(r.T, "a backend waits for "+event, func() bool {
		return ask[bool](r, `SELECT count(*) > 0 FROM pg_stat_activity WHERE usename = user
			AND (wait_event = $1 OR wait_event_type = $1 AND pg_blocking_pids(pid) <> '{}')`, event)
	})
}

// atCommit makes each transaction that has changed a counter run the PL/pgSQL in body during COMMIT.
func (r *rig) atCommit(body string) (undo func()) {
	r.exec(`CREATE FUNCTION at_commit() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN ` + body + `; RETURN NULL; END $$;
		CREATE CONSTRAINT TRIGGER at_commit AFTER UPDATE OR DELETE ON counters INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION at_commit()`)
	return func() { r.exec(`DROP FUNCTION at_commit CASCADE`) }
}

func containing(text string) func(string) bool {
	return func(sql string) bool { return strings.Contains(sql, text) }
}

// strike writes while mode strikes the first flight whose SQL contains text. If there is
// a meanwhile, it runs before the writer learns of the fault.
func (r *rig) strike(ctx context.Context, w way, mode wireproxy.Mode, text string, meanwhile func()) *outcome {
	r.Helper()
	return r.freeze(ctx, w, mode, text).after(meanwhile)
}

// frozen is a write that has been struck, and does not know yet.
type frozen struct {
	finish func() *outcome
	thaw   context.CancelFunc
}

func (r *rig) freeze(ctx context.Context, w way, mode wireproxy.Mode, text string) frozen {
	r.Helper()
	struck := make(chan struct{})
	thawed, thaw := context.WithCancel(r.Context())
	r.proxy.Inject(wireproxy.Fault{Match: containing(text), Mode: mode, Then: func() {
		close(struck)
		<-thawed.Done()
	}})
	o, finish := r.start(ctx, w)
	select {
	case <-struck:
	case <-o.done:
		r.Fatalf("the write returned %v, and no flight contained %q", o.err, text)
	}
	return frozen{finish, thaw}
}

func (f frozen) after(meanwhile func()) *outcome {
	if meanwhile != nil {
		meanwhile()
	}
	f.thaw()
	return f.finish()
}

// written returns how often o took effect. It takes the row's lock, so it also shows that no one has kept that.
func (r *rig) written(o *outcome) int64 {
	r.Helper()
	return ask[int64](r, `SELECT n FROM counters WHERE id = 1 FOR SHARE`) - o.before
}

// wantTrue checks the promise, whichever answer o holds.
func (r *rig) wantTrue(o *outcome) {
	r.Helper()
	written, hooks := r.written(o), o.way.hooks()
	var ok bool
	switch {
	case o.err == nil:
		ok = written == 1 && o.afterCommit == hooks && o.afterRollback == 0
	case errors.Is(o.err, uow.ErrCommitUnknown):
		ok = written <= 1 && o.afterCommit+o.afterRollback == 0
	default:
		ok = written == 0 && o.afterCommit == 0 && o.afterRollback <= hooks
	}
	if !ok {
		r.Fatalf("%s returned %v, yet wrote %d times and ran %d commit hooks and %d rollback hooks", o.way.name, o.err, written, o.afterCommit, o.afterRollback)
	}
}

func (r *rig) wantCommitted(o *outcome) {
	r.Helper()
	if o.err != nil {
		r.Fatalf("%s returned %v, want nil", o.way.name, o.err)
	}
	r.wantTrue(o)
}

// wantCalls checks how often the callback ran, if there is one.
func (r *rig) wantCalls(o *outcome, want int) {
	r.Helper()
	if o.way.name != apply.name && o.calls != want {
		r.Fatalf("%s called its callback %d times, want %d", o.way.name, o.calls, want)
	}
}

func (r *rig) wantFailed(o *outcome, target error) {
	r.Helper()
	if !errors.Is(o.err, target) || errors.Is(o.err, uow.ErrCommitUnknown) {
		r.Fatalf("%s returned %v, want %v", o.way.name, o.err, target)
	}
	r.wantTrue(o)
}

func (r *rig) wantUnknown(o *outcome, wantWritten int64) {
	r.Helper()
	if !errors.Is(o.err, uow.ErrCommitUnknown) || errors.Is(o.err, context.Canceled) || retry.Classify(o.err) != retry.None {
		r.Fatalf("%s returned %v, want only ErrCommitUnknown", o.way.name, o.err)
	}
	r.wantTrue(o)
	r.wantCalls(o, 1)
	if written := r.written(o); written != wantWritten {
		r.Fatalf("%s wrote %d times, want %d", o.way.name, written, wantWritten)
	}
}
