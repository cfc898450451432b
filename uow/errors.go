package uow

import (
	"errors"
	"fmt"
	"strings"

	"github.com/pguow/pguow/internal/failure"
)

var (
	// ErrNested means that a unit's callback asked for a second connection of its own pool.
	ErrNested = failure.ErrNested

	// ErrPoolExhausted means that no connection came within [Config].AcquireTimeout.
	// The message lists who holds each one.
	ErrPoolExhausted = failure.ErrPoolExhausted

	// ErrCommitUnknown means that the unit may or may not have committed, and that the server
	// could not tell. It is never retried, and no hook but those of [Tx.AfterEnd] has run.
	ErrCommitUnknown = failure.ErrCommitUnknown

	// ErrTxDone means that a [Tx] or [Reader] was used after its function had returned.
	ErrTxDone = failure.ErrTxDone

	// ErrTxBusy means that a [Tx] or [Reader] was used under open rows, or from two goroutines.
	ErrTxBusy = failure.ErrTxBusy

	// ErrClosed means that a unit was started after [DB.Close].
	ErrClosed = errors.New("uow: the DB is closed")
)

var (
	errNilCallback = errors.New("the callback is nil")
	errLeftRunning = fmt.Errorf("%w (a function returned while another goroutine was still using its Tx)", ErrTxBusy)
)

// named puts a unit's name before an error of ours.
func named(name string, err error) error {
	return failure.Worded(fmt.Sprintf("uow: unit %q: %s", name, strings.TrimPrefix(err.Error(), "uow: ")), err)
}
