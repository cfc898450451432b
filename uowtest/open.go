package uowtest

import (
	"testing"

	"github.com/pguow/pguow/internal/live"
	"github.com/pguow/pguow/uow"
)

// Open returns a DB with a guarded pool on a database from [NewDatabase]. It is closed at cleanup.
func Open(t testing.TB, schema string, cfg uow.Config) *uow.DB {
	t.Helper()
	return open(t, NewDatabase(t, schema), cfg)
}

func open(t testing.TB, dsn string, cfg uow.Config) *uow.DB {
	t.Helper()
	db, err := uow.Open(t.Context(), dsn, cfg)
	if err != nil {
		t.Fatalf("uowtest: %v", err)
	}
	t.Cleanup(db.Close)
	return db
}

// RetryOnce makes every unit on db's pool roll back its first attempt just before COMMIT and
// run again, from its read, to expose functions that are not safe to run twice. That attempt
// does not count against the retry policy. Apply, which calls nothing, runs once. It returns db.
func RetryOnce(db *uow.DB) *uow.DB {
	live.Of(db.Pool()).RetryOnce.Store(true)
	return db
}
