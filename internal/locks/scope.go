package locks

import "maps"

// Scope is the settings under which a lock was asked for. In another one, the same table and key
// may be another tenant's row. The zero value is the settings that open the transaction.
type Scope struct {
	Settings string // those of inner units
	Moves    int    // how often the caller's own SQL has changed the path or the role
}

// Found is a lock that was asked for on the way.
type Found struct {
	Request Request
	Scope   Scope
}

// ForgetRows follows a change of scope: a row that seems held may be another, which could be waited for out of order.
func (h *Held) ForgetRows() {
	h.index()
	maps.DeleteFunc(h.modes, func(key heldKey, _ Mode) bool { return key.rows != advisory.whole })
}
