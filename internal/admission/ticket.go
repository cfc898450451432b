package admission

import (
	"context"
	"slices"
	"time"

	"github.com/pguow/pguow/internal/live"
	"github.com/pguow/pguow/internal/locks"
)

// Wish is what the lines need to know about a unit with declared locks.
type Wish struct {
	Unit    *live.Unit
	Scope   uint64 // equal for equal settings
	OneTrip bool   // it commits in the round trip that takes its locks
	Watcher Watcher
	Prober  Prober

	LockTimeout, AcquireTimeout time.Duration // zero for the default, negative for none
}

// Watcher is told of each wait in line.
type Watcher interface {
	InLine(ctx context.Context, table string)
	OutOfLine(err error)
}

// Ticket takes one attempt through the lines: Join, then Wait, Arrive and Answered until
// that reports no step out, and Leave in any case. The zero value is outside the lines.
type Ticket struct {
	Wish
	of *Lines

	// of.mu guards the rest.
	plan   locks.Plan
	number uint64
	state  state
	lines  []*line // those of the plan's first keys, and then those that it found taken
	own    int     // how many the first are
	holds  uint32  // a bit for each of them
	room   [4]*line

	// On its way to the server.
	seated, visiting bool
	onServer         bool // it is seated, and has its connection
	invited          bool // it has had its turn in a line
	stoodAside       bool
	seatedAt         time.Time // zero unless it was seated for a line
	stillSince       time.Time // of that line
	refused          time.Time // its first short wait that timed out, since a seat or any of its keys moved

	// In line.
	in            *line
	index         int // among its waiters
	woken         chan struct{}
	ctx           context.Context
	joined, tried time.Time // when it first waited, and last went to the server
	stalled       bool      // its line stood still when AcquireTimeout ran out
	resumed       time.Time // when it then saw the line move

	// For a visit.
	restless   bool
	bounces    int
	visitLimit time.Duration
}

type state uint8

const (
	idle state = iota
	waiting
	going
	through // it has its connection, and waits for no declared lock
)

// maxKeys is how many keys of a unit are followed from the start, and how many more once they are found taken.
const maxKeys = 32

// Join makes t a ticket for the locks of plan.
func (ls *Lines) Join(t *Ticket, wish Wish, plan locks.Plan) {
	t.Wish, t.of, t.plan, t.lines = wish, ls, plan, t.room[:0]
}

func (t *Ticket) register() {
	t.of.issued++
	t.number = t.of.issued
	for target := range t.plan.Targets() {
		if t.lines = append(t.lines, t.of.use(t.Scope, target)); len(t.lines) == maxKeys {
			break
		}
	}
	t.own = len(t.lines)
}

// follow adds the line of target to those of t, which is not going.
func (t *Ticket) follow(target locks.Target) *line {
	l := t.of.use(t.Scope, target)
	if slices.Contains(t.lines, l) {
		t.of.drop(l)
	} else {
		t.lines = append(t.lines, l)
	}
	return l
}

// Patience is how a unit that has a connection asks for its locks. The zero value waits for them as usual.
type Patience struct {
	Try   bool          // pass over the rows and advisory locks that are taken
	Limit time.Duration // the lock timeout until they are granted; zero for the unit's own
}

// How long a unit with no seat waits on the server.
const (
	glance     = 10 * time.Millisecond // enough for a lock that nobody holds
	hotKeyWait = 100 * time.Millisecond
	shortVisit = 20 * time.Millisecond // it doubles with each bounce
	longVisit  = 400 * time.Millisecond
)

// StandAside may follow Wait, if the unit must wait for its quota: it passes its seat and its turn to others.
// It does so once, lest the unit starve between its line and its quota.
func (t *Ticket) StandAside() {
	ls := t.of
	if ls == nil || t.stoodAside {
		return
	}
	ls.mu.Lock()
	defer ls.unlock()
	expected := t.invited && !t.seated && !t.visiting // its line counts the key as taken by it
	t.finish()
	for _, l := range t.lines {
		l.taken = l.taken && (!expected || l.going > 0)
	}
	t.stoodAside = true
	t.advance()
}

// Arrive follows Wait once the unit has its connection. If it reports false, a lock has been
// taken meanwhile: give the connection back, and Wait again.
func (t *Ticket) Arrive() (_ Patience, ok bool) {
	if t.of == nil {
		return Patience{}, true
	}
	ls := t.of
	ls.mu.Lock()
	defer ls.unlock()
	if t.state == idle { // it stood aside
		ls.admit(t)
	}
	full := func(l *line) bool { return l.seated >= maxSeated && l.target.Exclusive() }
	if !t.seated && !t.visiting && ls.seats > 0 && !slices.ContainsFunc(t.lines, full) {
		ls.seat(t, nil)
	}
	if t.seated {
		t.reachServer()
	}
	switch limit := t.lockTimeout(); {
	case t.seated && (t.stillSince.IsZero() || limit < 0 || time.Since(t.stillSince) < limit/10):
		return Patience{}, true
	case t.seated: // the time in line counts, but a run of short waits would flood the server's log
		return Patience{Limit: max(limit-time.Since(t.stillSince), limit/2)}, true
	case t.visiting:
		return t.hurried(false, t.visitLimit), true
	case !t.invited && slices.ContainsFunc(t.lines, (*line).contended):
		t.finish()
		t.advance()
		return Patience{}, false
	case t.OneTrip && slices.ContainsFunc(t.lines, func(l *line) bool { return l.going > 1 && time.Since(l.moved) < hotKeyWait }):
		return t.hurried(false, hotKeyWait), true
	}
	return t.hurried(!t.OneTrip, glance), true
}

// reachServer notes that t, which is seated, has its connection. A long wait for that was none for a lock.
func (t *Ticket) reachServer() {
	ls := t.of
	if !t.seatedAt.IsZero() && time.Since(t.seatedAt) > max(t.lockTimeout()/10, glance) {
		ls.seatsMoved, t.stillSince = time.Now(), time.Time{}
		for _, l := range t.lines {
			l.excuse(ls.seatsMoved)
		}
	}
	t.onServer = true
	t.countOnServer(+1)
}

func (t *Ticket) countOnServer(n int) {
	t.of.onServer += n
	for _, l := range t.lines {
		l.onServer += n
	}
}

func (t *Ticket) hurried(try bool, limit time.Duration) Patience {
	if own := t.lockTimeout(); own > 0 {
		limit = min(limit, own)
	}
	return Patience{try, limit}
}

// finish ends t's way to the server.
func (t *Ticket) finish() {
	ls := t.of
	if t.onServer {
		t.countOnServer(-1)
	}
	for _, l := range t.lines {
		if l.going--; t.seated {
			l.seated--
		}
	}
	if ls.active--; t.seated {
		ls.seats++
	}
	ls.visiting = ls.visiting && !t.visiting
	t.state, t.seated, t.onServer, t.visiting, t.invited = idle, false, false, false, false
}

func (t *Ticket) advance() {
	for _, l := range t.lines {
		t.of.advance(l)
	}
}

// Leave gives up all that t has, in any state. Call it once the transaction has ended.
func (t *Ticket) Leave() {
	ls := t.of
	if ls == nil {
		return
	}
	ls.mu.Lock()
	defer ls.unlock()
	switch t.state {
	case idle:
	case waiting:
		ls.exit(t)
	case going:
		t.finish()
	case through:
		ls.active--
	}
	for i, l := range t.lines[:t.own] {
		if t.holds&(1<<i) != 0 {
			if l.holders--; l.holder == t.Unit {
				l.holder = nil
			}
			// The server has passed it on to a seated unit, whose answer is on its way.
			l.taken = l.taken || len(l.waiters) > 0 && l.seated > 0 && !l.overtaken
		}
	}
	t.advance()
	for _, l := range t.lines {
		ls.drop(l)
	}
	t.state, t.lines, t.own, t.ctx = idle, nil, 0, nil
}
