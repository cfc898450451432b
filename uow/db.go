package uow

import (
	"context"
	"errors"
	"sync"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/admission"
	"github.com/pguow/pguow/internal/ambient"
	"github.com/pguow/pguow/internal/callsite"
	"github.com/pguow/pguow/internal/locks"
	"github.com/pguow/pguow/internal/observe"
	"github.com/pguow/pguow/internal/telemetry"
)

// DB runs units of work on a pool. It is safe for concurrent use.
type DB struct {
	config   Config
	main     admission.Pool
	read     admission.Pool // zero without a ReadPool
	ownsPool bool
	router   ambient.Router
	watch    observe.Config
	quotas   admission.Quotas
	tables   locks.Registry
	names    sync.Map // callsite.Site to the default name of the units started there
	warned   sync.Map // each line that has made too many subtransactions

	mu      sync.Mutex // guards running and closing
	running int
	closing bool
	closed  chan struct{}
}

// New returns a DB that borrows pool; the caller closes it. Nested units are always refused.
// For direct use of the pool in a callback to be refused too, build the pool with [Guard];
// if it was not, New logs that once.
func New(pool *pgxpool.Pool, cfg Config) (*DB, error) {
	if pool == nil {
		return nil, errors.New("uow: the pool is nil: pass one, or use Open")
	}
	cfg, err := cfg.withDefaults()
	if err != nil {
		return nil, err
	}
	db := &DB{config: cfg, main: admission.Of(pool), closed: make(chan struct{})}
	db.router = ambient.Router{Pool: db.main, Settings: db.config.outside}
	db.main.Live.AcquireTimeout.Store(int64(cfg.AcquireTimeout))
	if cfg.ReadPool != nil && cfg.ReadPool != pool {
		db.read = admission.Of(cfg.ReadPool)
	}
	db.watch = observe.Config{
		Reporter: telemetry.New(cfg.TracerProvider, cfg.MeterProvider, pool, db.read.Pgx),
		Pool:     db.main.Live, Database: pool.Config().ConnConfig.Database, Logger: cfg.Logger, SlowAfter: cfg.SlowAfter,
	}
	if !admission.Guarded(pool) && !db.main.Live.KnownUnguarded.Swap(true) {
		db.watch.Log().Warn("uow: the pool is unguarded, so a callback that uses it directly can freeze it: " +
			"call uow.Guard on its config, after setting any tracer")
	}
	return db, nil
}

// Guard makes the pool built from cfg refuse a connection, with [ErrNested], to the callback
// of a unit that holds one already, and end any other wait with [ErrPoolExhausted] after
// [Config].AcquireTimeout. It keeps cfg's tracer, so set that first.
//
// The guard sees the callback's context on any goroutine, and any context on the callback's
// goroutine. It cannot see another goroutine with an unrelated context.
func Guard(cfg *pgxpool.Config) { admission.Guard(cfg) }

// Pool returns the pool, for work outside units.
func (db *DB) Pool() *pgxpool.Pool { return db.main.Pgx }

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
	if !admission.InUnit(context.Background(), db.main.Live) {
		<-db.closed
	}
}

func (db *DB) shutDown() {
	db.watch.Reporter.Close()
	if db.ownsPool {
		db.main.Pgx.Close()
	}
	close(db.closed)
}

func (db *DB) admit(ctx context.Context) error {
	db.mu.Lock()
	defer db.mu.Unlock()
	if db.closing && (db.running == 0 || !admission.InUnit(ctx, db.main.Live)) {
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
