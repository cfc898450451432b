package txn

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
