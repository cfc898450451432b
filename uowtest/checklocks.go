package uowtest

import (
	"testing"

	"github.com/pguow/pguow/uow"
	"github.com/pguow/pguow/uowtest/internal/lockcheck"
)

// CheckLocks fails t when a unit on db's pool has forgotten a lock, and so could deadlock with other
// data. One run of a path on one goroutine is enough. It watches the rows that each unit really
// changes, through triggers and cascades too, until t ends. It returns db.
//
// A unit may change a row that it has inserted, or holds in a strong enough mode. It may change one
// that it does not hold only while all that it holds is of earlier tables in the lock order.
// It does not see foreign-key checks, unique indexes, or locks that the unit's own SQL asks for.
//
// It opens one more connection, and puts triggers on the tables, later ones too, which it drops at
// cleanup. So the pool's role must own the tables, or have their TRIGGER privilege.
func CheckLocks(t testing.TB, db *uow.DB) *uow.DB {
	t.Helper()
	if db == nil {
		t.Fatalf("uowtest: CheckLocks was given a nil DB: pass one from Open, uow.Open or uow.New")
		return nil
	}
	if err := lockcheck.Watch(t, db.Pool()); err != nil {
		t.Fatalf("uowtest: CheckLocks: %v", err)
	}
	return db
}
