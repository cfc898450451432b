package observe

import (
	"context"

	"github.com/pguow/pguow/internal/live"
	"github.com/pguow/pguow/internal/locks"
	"github.com/pguow/pguow/internal/wire"
)

// Auditor is uowtest.CheckLocks, as the Auditor of a [live.Pool].
type Auditor interface {
	// Prepare precedes each attempt's wait for a connection.
	Prepare(ctx context.Context)
	// Learn is told of all locks that a unit asks for.
	Learn([]locks.Request)
	// Follow may set the Audit of a unit's connection, until end is called.
	Follow(ctx context.Context, unit *live.Unit, conn *wire.Conn) (end func())
}

func (u *Unit) auditor() (Auditor, bool) {
	auditor, ok := u.Pool.Auditor.Load().(Auditor)
	return auditor, ok
}
