package lockcheck

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"regexp"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
)

// timeout bounds a look at the database, on a loaded machine.
const timeout = time.Minute

// scratchPattern matches the schema that uowtest gives a test in place of a database.
const scratchPattern = `^pguow_[a-z2-7]{26}$`

var scratchSchema = regexp.MustCompile(scratchPattern)

// database keeps our triggers on the tables of one database, for all tests of this process that use it.
// It has a connection of its own, so that the pool under test, its tracer and its transactions see nothing of that.
type database struct {
	address address
	users   int // guarded by databases

	catalog atomic.Pointer[catalog]
	stale   atomic.Bool // a column has changed, which the version does not show
	looks   atomic.Int64

	turn      chan struct{} // guards the rest, but for the token
	pool      *pgxpool.Pool
	only      string // the one schema to watch, if any
	triggers  triggers
	ownSchema bool
	comparers map[uint32]string // that each table's trigger calls
	version   string
	looked    int64 // the latest of looks that succeeded
}

type address struct {
	host                       string
	port                       uint16
	name, user, path, settings string
}

var databases = struct {
	sync.Mutex
	open map[address]*database
}{open: map[address]*database{}}

// join returns the database that config leads to, and may change config. Follow it with leave.
func join(config *pgxpool.Config) (*database, error) {
	conn := config.ConnConfig
	at := address{conn.Host, conn.Port, conn.Database, conn.User, conn.RuntimeParams["search_path"], conn.RuntimeParams["options"]}
	databases.Lock()
	defer databases.Unlock()
	if d := databases.open[at]; d != nil {
		d.users++
		return d, nil
	}
	config.MaxConns, config.MinConns, config.MinIdleConns = 1, 0, 0
	config.PrepareConn, config.AfterRelease, conn.Tracer, conn.OnNotice = nil, nil, nil, nil
	config.BeforeAcquire = nil //nolint:staticcheck // the user may still set it
	pool, err := pgxpool.NewWithConfig(context.Background(), config)
	if err != nil {
		return nil, err
	}
	d := &database{address: at, users: 1, pool: pool, turn: make(chan struct{}, 1), comparers: map[uint32]string{}}
	d.triggers.token = strings.ToLower(rand.Text()[:10])
	d.catalog.Store(&catalog{})
	if first, _, _ := strings.Cut(at.path, ","); scratchSchema.MatchString(first) {
		d.only = first
	}
	databases.open[at] = d
	return d, nil
}

// leave removes the triggers if no other test needs them.
func (d *database) leave() error {
	databases.Lock()
	d.users--
	last := d.users == 0
	if last {
		delete(databases.open, d.address)
	}
	databases.Unlock()
	if !last {
		return nil
	}
	d.turn <- struct{}{}
	defer func() { <-d.turn }()
	defer d.pool.Close()
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	return d.uninstall(ctx)
}

// refresh returns once the tables that exist now are watched, as far as they can be.
func (d *database) refresh(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	begun := d.looks.Load()
	select {
	case d.turn <- struct{}{}:
		defer func() { <-d.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if d.looked > begun { // by someone who began after this call
		return nil
	}
	look := d.looks.Add(1)
	err := d.look(ctx)
	if err != nil && !errors.Is(err, errNoSchema) { // a test may have ended our connection
		err = d.look(ctx)
	}
	if err == nil {
		d.looked = look
	}
	return err
}

// look reads the catalog again after each change of ours, so that the version is that of what it has seen.
func (d *database) look(ctx context.Context) error {
	for first := true; ; first = false {
		var version string
		if err := d.pool.QueryRow(ctx, versionSQL).Scan(&version); err != nil {
			return fmt.Errorf("reading the catalog: %w", err)
		}
		if first && !d.stale.Swap(false) && version == d.version && len(d.catalog.Load().busy()) == 0 {
			return nil
		}
		d.version = ""
		c, err := readCatalog(ctx, d.pool, "!"+d.triggers.prefix(), d.only)
		if err != nil {
			return fmt.Errorf("reading the catalog: %w", err)
		}
		changed, err := d.install(ctx, c)
		if err != nil {
			return err
		}
		if d.catalog.Store(c); !changed {
			d.version = version
			return nil
		}
	}
}
