package wireproxy

import (
	"slices"
	"sync"
	"sync/atomic"
)

// Mode is what a Fault does to a flight: a client's messages up to a Sync, or one simple Query.
type Mode int

const (
	// DropRequest keeps the flight from the server and closes both sides.
	DropRequest Mode = iota
	// DropResponse lets the server run the flight, drops its answer, and then closes both sides.
	DropResponse
	// Linger keeps the flight from the server and closes the client's side. The server's side stays open
	// and idle, holding its locks, until the server ends it, or CutAll or Close does.
	Linger
	// Blackhole lets the server run the flight. The client hears nothing more, and stays open until it gives up.
	Blackhole
)

func (m Mode) reachesServer() bool { return m == DropResponse || m == Blackhole }

// Fault strikes the next flight that executes a matching statement, a prepared one too.
// A flight that only prepares does not count, nor do statements that a pipeline sends ahead of a Flush.
type Fault struct {
	// Match is given each statement's text, perhaps on several goroutines at once. Nil matches any.
	Match func(sql string) bool
	Mode  Mode
	// Then, if set, runs while the client is still connected and has heard nothing. For DropResponse and
	// Blackhole that is after the server has answered, or its connection has ended.
	Then func()
}

// Inject arms f for one flight. Of several pending faults that match a flight, the oldest strikes it.
// The channel is closed after f.Then has returned, and before the client's side is closed.
func (p *Proxy) Inject(f Fault) (fired <-chan struct{}) {
	armed := &armedFault{Fault: f, fired: make(chan struct{})}
	p.faults.add(armed)
	return armed.fired
}

type armedFault struct {
	Fault
	fired chan struct{}
}

func (f *armedFault) fire() {
	if f.Then != nil {
		f.Then()
	}
	close(f.fired)
}

type faultList struct {
	mu      sync.Mutex
	pending []*armedFault
}

func (l *faultList) add(f *armedFault) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.pending = append(l.pending, f)
}

// take removes and returns the oldest fault that matches one of the statements, or nil.
func (l *faultList) take(statements []string) *armedFault {
	if len(statements) == 0 {
		return nil
	}
	l.mu.Lock()
	pending := slices.Clone(l.pending) // Match runs unlocked, so that it may call Inject.
	l.mu.Unlock()
	for _, f := range pending {
		if (f.Match == nil || slices.ContainsFunc(statements, f.Match)) && l.remove(f) {
			return f
		}
	}
	return nil
}

func (l *faultList) remove(f *armedFault) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	i := slices.Index(l.pending, f)
	if i >= 0 {
		l.pending = slices.Delete(l.pending, i, i+1)
	}
	return i >= 0
}

// A fuse blows once, after a set number of bytes.
type fuse struct {
	state atomic.Int64 // 0 when not set, else the bytes left plus 1
}

func (f *fuse) set(bytes int) { f.state.Store(int64(max(bytes, 0)) + 1) }

// pass returns the part of data that gets through, and whether the fuse blew on it.
func (f *fuse) pass(data []byte) (_ []byte, blown bool) {
	for {
		state := f.state.Load()
		switch left := state - 1; {
		case state == 0:
			return data, false
		case left > int64(len(data)):
			if f.state.CompareAndSwap(state, state-int64(len(data))) {
				return data, false
			}
		case f.state.CompareAndSwap(state, 0):
			return data[:left], true
		}
	}
}
