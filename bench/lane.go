package main

import (
	"context"
	"runtime"
	"runtime/pprof"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/testenv/pgserver"
	"github.com/pguow/pguow/internal/testenv/wireproxy"
)

// cleanups runs in reverse order.
type cleanups []func()

func (c *cleanups) add(f func()) { *c = append(*c, f) }

func (c *cleanups) close() {
	for _, f := range slices.Backward(*c) {
		f()
	}
	*c = nil
}

// A database has the schema, and a connection for setting up and checking.
type database struct {
	dsn   string
	admin *pgx.Conn
}

func newDatabase(ctx context.Context, serverDSN string, later *cleanups) (database, error) {
	dsn, drop, err := pgserver.CreateDatabase(ctx, serverDSN)
	if err != nil {
		return database{}, err
	}
	later.add(func() { _ = drop() }) // at worst it goes with the server
	admin, err := pgx.Connect(ctx, dsn)
	if err != nil {
		return database{}, err
	}
	later.add(func() { admin.Close(context.WithoutCancel(ctx)) })
	db := database{dsn, admin}
	return db, db.script(ctx, schema)
}

func (db database) script(ctx context.Context, sql string) error {
	return pgserver.RunScript(ctx, db.admin.PgConn(), sql)
}

// deadlocks returns the server's count. A backend reports late, so this waits until all others have gone.
func (db database) deadlocks(ctx context.Context) (n int, err error) {
	ctx, cancel := context.WithTimeout(ctx, grace)
	defer cancel()
	for others := true; others; time.Sleep(time.Millisecond) {
		err := db.admin.QueryRow(ctx, `SELECT count(*) > 1 FROM pg_stat_activity WHERE datname = current_database()`).Scan(&others)
		if err != nil {
			return 0, err
		}
	}
	err = db.admin.QueryRow(ctx, `SELECT deadlocks FROM pg_stat_database WHERE datname = current_database()`).Scan(&n)
	return n, err
}

// A lane is a contender with a database and a pool of its own, for the length of a scenario.
type lane struct {
	*result
	db          database
	work        workload
	run         runner
	connections cleanups // the pool and the proxy
}

// connect opens the pool, through a proxy only if there is a delay to add.
func (l *lane) connect(ctx context.Context, delay time.Duration) error {
	dsn := l.db.dsn
	if delay > 0 {
		proxy, err := wireproxy.Start(dsn)
		if err != nil {
			return err
		}
		l.connections.add(proxy.Close)
		proxy.SetDelay(delay)
		dsn = proxy.DSN()
	}
	run, closePool, err := l.open(ctx, dsn, poolSize)
	if err != nil {
		return err
	}
	l.run = run
	l.connections.add(closePool)
	return nil
}

// race makes one run on fresh tables, and checks the invariants.
func (l *lane) race(ctx context.Context, warmUp, window time.Duration, seed uint64) (s sample, err error) {
	if err := l.db.script(ctx, l.work.reset); err != nil {
		return s, err
	}
	runtime.GC()
	pprof.Do(ctx, pprof.Labels("contender", l.name), func(ctx context.Context) {
		s, err = load{l.clients, warmUp, window, seed}.drive(ctx, l.run, l.work)
	})
	if err != nil {
		return s, err
	}
	l.commits += s.commits
	return s, l.work.audit(ctx, l.db.admin, s.commits)
}
