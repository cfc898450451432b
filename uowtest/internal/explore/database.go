package explore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/testenv/pgserver"
)

const adminTimeout = 2 * time.Minute

// database is where the schedules run. Between them it puts back the rows if
// it can, and is otherwise built anew, which is always right but much slower.
type database struct {
	serverDSN string
	setup     func(ctx context.Context, dsn string) error
	schema    string

	dsn      string
	drop     func() error
	admin    *pgx.Conn
	snapshot *snapshot // nil if the rows cannot be put back
	noCopies bool      // an attempt to do so has failed
	slowness error     // why it has had to be built anew
	used     bool      // a schedule has run since it was built

	catalog *catalog
	touched *footprint // of all that any run has sent
	wary    bool       // something has changed that no footprint explains, so everything is checked every time
}

func (db *database) build(ctx context.Context) (err error) {
	ctx, cancel := context.WithTimeout(ctx, adminTimeout)
	defer cancel()
	db.dsn, db.drop, err = pgserver.Build(ctx, db.serverDSN, db.setup)
	if err != nil && db.setup != nil {
		return fmt.Errorf("making a database with the scenario's Setup: %w", err)
	}
	if err != nil {
		return err
	}
	cfg, err := pgserver.ParseDSN(db.dsn)
	if err != nil {
		return err
	}
	if err := runSchema(ctx, cfg, db.schema); err != nil {
		return fmt.Errorf("running the scenario's Schema: %w", err)
	}
	if db.admin, err = pgx.ConnectConfig(ctx, cfg); err != nil {
		return err
	}
	var pid uint32
	if err := db.admin.QueryRow(ctx, `SELECT pg_backend_pid()`, pgx.QueryExecModeSimpleProtocol).Scan(&pid); err != nil {
		return err
	}
	if pid != db.admin.PgConn().PID() {
		return errors.New("a pooler such as PgBouncer hides who waits for whom: point TEST_DATABASE_URL at the server itself, or unset it")
	}
	db.used = false

	// In the user's own database, only the scratch schema is ours to touch.
	server, err := pgserver.ParseDSN(db.serverDSN)
	if err != nil {
		return err
	}
	var onlySchema string
	if cfg.Database == server.Database {
		onlySchema, _, _ = strings.Cut(cfg.RuntimeParams["search_path"], ",")
	}
	if db.catalog == nil {
		if db.catalog, err = readCatalog(ctx, db.admin, onlySchema); err != nil {
			return err
		}
		db.touched = newFootprint()
	}
	if db.noCopies {
		return nil
	}
	if db.snapshot, err = takeSnapshot(ctx, db.admin, onlySchema); err != nil {
		db.noCopies, db.used, db.slowness = true, true, err // it may have got halfway
	}
	return nil
}

// runSchema uses a connection of its own, since a script may change settings.
func runSchema(ctx context.Context, cfg *pgx.ConnConfig, schema string) error {
	conn, err := pgx.ConnectConfig(ctx, cfg)
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	return pgserver.RunScript(ctx, conn.PgConn(), schema)
}

// noteRun takes in what a run has sent. It reports false if the run does not count,
// since it used a table whose foreign keys were set aside.
func (db *database) noteRun(statements []string, oddity string) bool {
	db.touched.opaque = cmp.Or(db.touched.opaque, oddity)
	for _, sql := range statements {
		db.touched.add(db.catalog.footprint(sql))
	}
	return !db.lacksKeysFor(db.touched)
}

func (db *database) lacksKeysFor(f *footprint) bool {
	return db.snapshot != nil && len(db.snapshot.detached) > 0 && (f.opaque != "" || db.snapshot.detached.meets(f.named))
}

// restore reports whether the database is now as the schema left it. Its only error is errStale.
func (db *database) restore(ctx context.Context) (bool, error) {
	ctx, cancel := context.WithTimeout(ctx, adminTimeout)
	defer cancel()
	if !db.used || db.snapshot == nil {
		return !db.used, nil
	}
	db.snapshot.wary = db.wary
	err := db.snapshot.restore(ctx, db.touched)
	if errors.Is(err, errStale) {
		return false, err
	}
	db.wary, db.used = db.snapshot.wary, err != nil
	db.slowness = cmp.Or(db.slowness, err)
	return err == nil, nil
}

// audit returns errStale if the latest schedules may not have started from the schema's data.
func (db *database) audit(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, adminTimeout)
	defer cancel()
	if db.snapshot == nil || !db.snapshot.onTrust() {
		return nil
	}
	if _, err := db.snapshot.audit(ctx, db.touched); errors.Is(err, errStale) {
		return err
	}
	return nil
}

func (db *database) close() error {
	if db.admin != nil {
		_ = db.admin.Close(context.Background()) // the drop ends it otherwise
	}
	drop := db.drop
	db.admin, db.snapshot, db.drop = nil, nil, nil
	if drop == nil {
		return nil
	}
	return drop()
}
