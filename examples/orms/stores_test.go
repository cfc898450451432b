package orms

import (
	"testing"

	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/uowtest"
)

// TestStores runs each case on each library's one client, on a pool of one:
// whatever asks for a second connection, or keeps the first, fails.
func TestStores(t *testing.T) {
	cases := []struct {
		name string
		run  func(*testing.T, *rig)
	}{
		{"a transfer commits or changes nothing", transfers},
		{"writes stay hidden until the commit", commits},
		{"writes end with a rollback", rollsBack},
		{"on a pool of its own a write survives the rollback", ownPoolEscapes},
		{"a lock timeout repeats the unit", retries},
		{"statements keep their order with the queue", keepsOrder},
		{"hooks may use the store", runsHooks},
		{"Settings are in force in a unit and outside", appliesSettings},
		{"another context is refused", guards},
		{"errors are pgx's", givesPgxErrors},
		{"its transaction is a savepoint", makesSavepoint},
		{"its transaction is a real one outside a unit", transactsOutside},
		{"its nested transactions are undone alone", nests},
		{"its transaction around a write is a savepoint", wrapsWrites},
		{"a savepoint does not hide a lock timeout", retriesFromSavepoint},
		{"opposite transfers do not deadlock", crossesTransfers},
		{"CheckLocks sees its writes", checksLocks},
	}
	for _, l := range libraries {
		t.Run(l.name, func(t *testing.T) {
			t.Parallel()
			r := newRig(t, l, uowtest.NewDatabase(t, Schema), 1)
			for _, c := range cases {
				t.Run(c.name, func(t *testing.T) {
					r.reset(t)
					c.run(t, r)
					kit.Equal(t, "connections still held", r.db.Pool().Stat().AcquiredConns(), 0)
				})
			}
		})
	}
}
