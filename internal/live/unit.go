// Package live knows what this process is doing with its pools right now: which units run,
// on which goroutine, and who holds each connection.
package live

import (
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pguow/pguow/internal/callsite"
	"github.com/pguow/pguow/internal/locks"
)

// Phase is what a unit is doing.
type Phase string

// The phases, in the order of an attempt.
const (
	Reading    Phase = "read"
	InLine     Phase = "line" // waiting for a declared lock, with no connection
	Acquiring  Phase = "acquire"
	Opening    Phase = "open" // BEGIN and the declared locks
	Calling    Phase = "callback"
	Committing Phase = "commit"
	Resolving  Phase = "resolve" // asking what became of a lost commit
	Releasing  Phase = "release"
	BackingOff Phase = "backoff"
	Hooks      Phase = "hooks"
	Done       Phase = "done"
)

// Unit is the part of a unit of work that other goroutines may look at.
// The fields from Name to Started do not change while it runs.
type Unit struct {
	Name    string
	Site    callsite.Site
	Pool    *Pool
	Started time.Time

	Refusals atomic.Int64 // second connections refused, and not yet reported

	mu    sync.Mutex
	state State
}

// State is what changes in a Unit.
type State struct {
	Phase     Phase
	Attempt   int
	Holds     *Pool // whose connection it has, or nil
	HeldSince time.Time
	PID       uint32 // of the backend that runs its transaction, or zero
	XID       string // of that transaction, once it is known
	Server    Server
	Locks     []locks.Request // declared, then found on the way; only ever appended to
}

func (s State) wanted() (tables []string) {
	for _, r := range s.Locks {
		if s.Phase == Opening && !slices.Contains(tables, r.Table()) {
			tables = append(tables, r.Table())
		}
	}
	return tables
}

// State returns a copy of the current state.
func (u *Unit) State() State {
	u.mu.Lock()
	defer u.mu.Unlock()
	return u.state
}

// Uses reports whether pool is the unit's own, or one whose connection it holds.
func (u *Unit) Uses(pool *Pool) bool { return pool == u.Pool || pool == u.State().Holds }

// Update changes the state.
func (u *Unit) Update(change func(*State)) {
	u.mu.Lock()
	defer u.mu.Unlock()
	change(&u.state)
}
