package uow

import (
	"context"

	"github.com/pguow/pguow/internal/admission"
	"github.com/pguow/pguow/internal/failure"
)

// errLockOnReplica restarts the unit, whatever its callback makes of it.
var errLockOnReplica = failure.Worded("uow: a lock on a replica keeps nobody out, so the unit restarts on the main pool", failure.ErrBusy)

// mayUseReplica reports whether this attempt may go to the ReadPool. A replica may lag, so only a
// first one does, and not from the callback of a unit that holds one of that pool's connections.
func (u *unit) mayUseReplica(ctx context.Context) bool {
	return u.db.read.Pgx != nil && u.watch.Attempts() == 1 && !admission.InCallback(ctx, u.db.read.Live)
}

func (a *attempt) onReplica() bool { return a.from != &a.unit.db.main }

// fallsBack reports whether the main pool might do better than the attempt that has ended with err.
func (a *attempt) fallsBack(ctx context.Context, err error) bool {
	last := a.unit.last
	if !a.onReplica() || err == nil || last.unknown || ctx.Err() != nil {
		return false
	}
	return !last.callersOwn || a.txn.Used()
}
