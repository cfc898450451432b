package txn

import (
	"slices"

	"github.com/pguow/pguow/internal/outcome"
)

// checkPrimary returns a retryable error if a statement that has ended with err, which may be nil,
// shows that the transaction is on a standby or a demoted primary.
func (t *Txn) checkPrimary(err error) error {
	if t.opening.ReadOnly || err == nil && !t.id.ReadOnlySession {
		return nil
	}
	t.mu.Lock()
	fenced := slices.ContainsFunc(t.savepoints, func(sp *Savepoint) bool { return sp.set && sp.ReadOnly })
	t.mu.Unlock()
	return t.conn.CheckPrimary(outcome.Session{Heard: t.id.XID != "", ReadOnly: t.id.ReadOnlySession, Fenced: fenced}, err)
}
