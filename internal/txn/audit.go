package txn

import (
	"slices"

	"github.com/pguow/pguow/internal/setting"
)

// beginAudit tells the connection's audit of the transaction.
func (t *Txn) beginAudit() {
	if t.conn.Audit != nil && !t.opening.ReadOnly {
		name, value := t.conn.Audit.Begins()
		t.opening.Settings = append(slices.Clip(t.opening.Settings), setting.Entry{Name: name, Value: value})
	}
}
