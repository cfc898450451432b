package uow

import (
	"context"
	"errors"
	"log/slog"
	"sync"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/callsite"
	"github.com/pguow/pguow/internal/live"
	"github.com/pguow/pguow/internal/locks"
	"github.com/pguow/pguow/internal/telemetry"
)

// DB runs units of work on a pool. It is safe for concurrent use.
type DB struct {
	config   Config
	main     source
	read     source // zero without a ReadPool
	ownsPool bool
	database string
	reporter *telemetry.Reporter
	tables   locks.Registry
	names    sync.Map // callsite.Site to the default name of the units started there

	lockTimeout string  // as the server takes it
	idleTimeout textArg // likewise

	mu      sync.Mutex // guards running and closing
	running int
	closing bool
	closed  chan struct{}
}

// source is a pool with what is known about it.
type source struct {
	pool *pgxpool.Pool
	live *live.Pool
}

// New returns a DB that borrows pool; the caller closes it. Nested units are always refused.
// For direct use of the pool in a callback to be refused too, build the pool with [Guard].
func New(pool *pgxpool.Pool, cfg Config) (*DB, error) {
	if pool == nil {
		return nil, errors.New("uow: the pool is nil: pass one, or use Open")
	}
	cfg, err := cfg.withDefaults()
	if err != nil {
		return nil, err
	}
	db := &DB{
		config:      cfg,
		main:        source{pool, live.Of(pool)},
		lockTimeout: setting(cfg.LockTimeout),
		idleTimeout: textArg(setting(cfg.IdleTimeout)),
		closed:      make(chan struct{}),
	}
	db.main.live.AcquireTimeout.Store(int64(cfg.AcquireTimeout))
	if cfg.ReadPool != nil && cfg.ReadPool != pool {
		db.read = source{cfg.ReadPool, live.Of(cfg.ReadPool)}
	}
	db.database = pool.Config().ConnConfig.Database
	db.reporter = telemetry.New(cfg.TracerProvider, cfg.MeterProvider, pool, db.read.pool)
	return db, nil
}

// Pool returns the pool, for work outside units.
func (db *DB) Pool() *pgxpool.Pool { return db.main.pool }

// Close refuses new units with [ErrClosed], waits for running ones and their hooks, and
// closes the pool if the DB owns it. Units that those hooks start are still admitted.
// Called from a unit's own function, Close does not wait.
func (db *DB) Close() {
	db.mu.Lock()
	idle := !db.closing && db.running == 0
	db.closing = true
	db.mu.Unlock()
	if idle {
		db.shutDown()
	}
	if enclosing(context.Background(), db.main.live, running) == nil {
		<-db.closed
	}
}

func (db *DB) shutDown() {
	db.reporter.Close()
	if db.ownsPool {
		db.main.pool.Close()
	}
	close(db.closed)
}

func (db *DB) admit(ctx context.Context) error {
	db.mu.Lock()
	defer db.mu.Unlock()
	if db.closing && (db.running == 0 || enclosing(ctx, db.main.live, running) == nil) {
		return ErrClosed
	}
	db.running++
	return nil
}

func (db *DB) dismiss() {
	db.mu.Lock()
	defer db.mu.Unlock()
	if db.running--; db.closing && db.running == 0 {
		go db.shutDown() // the pool waits for its direct users, and this caller may be one
	}
}

func (db *DB) logger() *slog.Logger {
	if db.config.Logger != nil {
		return db.config.Logger
	}
	return slog.Default()
}

func (db *DB) nameOf(o Options, site callsite.Site) string {
	if o.Name != "" {
		return o.Name
	}
	name, ok := db.names.Load(site)
	if !ok {
		name, _ = db.names.LoadOrStore(site, site.Function())
	}
	return name.(string)
}
