package uowtest

import (
	"context"
	"sync"
	"testing"

	"github.com/pguow/pguow/internal/testenv/pgserver"
	"github.com/pguow/pguow/internal/testenv/pgtest"
	"github.com/pguow/pguow/uow"
)

// Template gives each test a copy of a database that was set up once. Keep it in a package-level
// variable; parallel tests may share it. The server drops the original when the test process ends.
type Template struct {
	setup func(ctx context.Context, dsn string) error

	mu       sync.Mutex
	byServer map[string]*pgserver.Template // guarded by mu; a test may change TEST_DATABASE_URL
}

// NewTemplate returns a Template whose setup, such as a migration tool, fills the empty database
// that dsn names. Setup runs once, on first use, and connections that it leaves open are ended.
// If it returns an error or panics, every test that uses the Template fails with that message.
//
// Nothing can be copied for a role that may not create databases, or through a pooler.
// There setup runs again for each database, one call at a time.
func NewTemplate(setup func(ctx context.Context, dsn string) error) *Template {
	return &Template{setup: setup, byServer: map[string]*pgserver.Template{}}
}

// NewDatabase returns the connection string of a fresh database, as the setup left it.
// It is on the same server as [NewDatabase]'s, and is dropped when the test ends.
func (tp *Template) NewDatabase(t testing.TB) (dsn string) {
	t.Helper()
	if tp == nil || tp.setup == nil {
		t.Fatalf("uowtest: the Template has no setup: make it with NewTemplate and a function")
	}
	return pgtest.Copy(t, tp.on(pgtest.ServerDSN(t)))
}

// Open returns a DB with a guarded pool on a database from [Template.NewDatabase]. It is closed at cleanup.
func (tp *Template) Open(t testing.TB, cfg uow.Config) *uow.DB {
	t.Helper()
	return open(t, tp.NewDatabase(t), cfg)
}

func (tp *Template) on(serverDSN string) *pgserver.Template {
	tp.mu.Lock()
	defer tp.mu.Unlock()
	if tp.byServer[serverDSN] == nil {
		tp.byServer[serverDSN] = pgserver.NewTemplate(serverDSN, tp.setup)
	}
	return tp.byServer[serverDSN]
}
