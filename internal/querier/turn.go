package querier

import (
	"cmp"
	"context"
	"sync"

	"github.com/pguow/pguow/internal/failure"
)

// Turn admits one caller at a time to a connection. It is locked during each call that touches that.
type Turn struct {
	sync.Mutex
	cursor cursor // open rows or batch results
}

type cursor interface {
	// abandon closes what its user left open. The turn is held.
	abandon()
}

// Reading reports whether a caller has rows or a batch open. The turn is held.
func (t *Turn) Reading() bool { return t.cursor != nil }

// CloseCursor closes the rows or the batch that a caller has left open. The turn is held.
func (t *Turn) CloseCursor() {
	if t.cursor != nil {
		t.cursor.abandon()
	}
}

// Enter takes h's turn, or says why not. It never waits: that would hide a race.
func Enter(ctx context.Context, h Handle) error {
	turn := h.Turn()
	if !turn.TryLock() {
		return cmp.Or(h.Admit(ctx), failure.ErrTxBusy)
	}
	err := h.Admit(ctx)
	if err == nil && turn.cursor != nil {
		err = failure.ErrTxBusy
	}
	if err != nil {
		turn.Unlock()
	}
	return err
}
