package txn

import "github.com/pguow/pguow/internal/locks"

// Scope returns that of the locks which are asked for now, where inner units have made those settings.
func (t *Txn) Scope(settings string) locks.Scope {
	t.mu.Lock()
	scope := locks.Scope{Settings: settings, Moves: t.moves}
	t.mu.Unlock()
	if scope != t.scope {
		t.scope = scope
		t.held.ForgetRows()
	}
	return scope
}

// Retag gives the connection the tag of other settings. What is queued keeps the one that it was queued under.
func (t *Txn) Retag(tag string) {
	if t.conn.Tag == tag {
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	before := new(t.conn.Tag)
	for i := range t.queue {
		if t.queue[i].Tag == nil {
			t.queue[i].Tag = before
		}
	}
	t.conn.Tag = tag
}
