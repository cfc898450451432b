package uow

import (
	"context"
	"slices"

	"github.com/pguow/pguow/internal/callsite"
	"github.com/pguow/pguow/internal/txn"
	"github.com/pguow/pguow/internal/wire"
)

// savepoint is the transaction's, with what the attempt must return to along with it.
// The turn is held for all methods in this file.
type savepoint struct {
	*txn.Savepoint
	owner               *Tx
	beforeCommit, found int
	undoHooks           func(cause error)
}

// makeReadOnly is undone only by the end of a savepoint.
var makeReadOnly = wire.Step{SQL: "SET LOCAL transaction_read_only = on", Kind: wire.Fence}

// push sets a savepoint, in which owner is the innermost handle and steps come first.
func (a *attempt) push(ctx context.Context, owner *Tx, bounded bool, steps ...wire.Step) (*savepoint, error) {
	if err := a.txn.FlushIfDue(ctx); err != nil {
		return nil, err
	}
	a.mu.Lock()
	pushed, err := a.txn.Push(bounded)
	if err != nil {
		a.mu.Unlock()
		return nil, err
	}
	pushed.ReadOnly = slices.ContainsFunc(steps, func(s wire.Step) bool { return s.SQL == makeReadOnly.SQL })
	sp := &savepoint{pushed, owner, len(a.beforeCommit), len(a.found), a.unit.last.hooks.Savepoint()}
	a.txn.Queue(steps...)
	a.current, a.lease.Tag = owner, owner.tag
	a.mu.Unlock()
	_ = a.txn.FlushIfRaw(ctx) // an error has failed the transaction
	return sp, nil
}

// keep ends sp, which was asked for at site, and keeps its work.
func (a *attempt) keep(ctx context.Context, sp *savepoint, site callsite.Site, restore ...wire.Step) error {
	overflows, err := a.txn.Keep(ctx, sp.Savepoint, restore...)
	if db := a.unit.db; overflows {
		if _, warned := db.warned.LoadOrStore(site.String(), true); !warned { // an inlined line has several sites
			db.watch.Log().WarnContext(ctx, "uow: more than 64 savepoints have written in one transaction, which slows down every "+
				"session of the server: set Options.Join on the inner units, or switch off an ORM's transaction around each write", "unit", a.unit.watch.Name, "site", site.String())
		}
	}
	return err
}

// undo rolls back to sp.
func (a *attempt) undo(ctx context.Context, sp *savepoint, cause error) {
	a.mu.Lock()
	sp.undoHooks(cause)
	a.beforeCommit = a.beforeCommit[:sp.beforeCommit]
	a.mu.Unlock()
	if a.txn.Undo(ctx, sp.Savepoint) {
		a.found = a.found[:sp.found] // one of its keys may be what the server rejected: a restart that declared it would fail
	}
}
