package admission

import (
	"container/heap"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/pguow/pguow/internal/live"
	"github.com/pguow/pguow/internal/locks"
)

// Lines keeps the units that would only wait for a lock from holding the connections of one pool.
//
// Only a unit with a seat may wait on the server, and there are half as many seats as connections.
// Any other tries its locks. If one is taken, it gives back its connection and joins that key's
// line, as do later units that want the key. It leaves the line with a seat, or when the key is free.
//
// All this is a guess about the server, whose locks alone give correctness. The scout corrects a wrong one.
// A unit in line holds nothing, so lines cannot deadlock.
type Lines struct {
	size         int          // of the pool
	others       atomic.Int64 // calls with no ticket that hold or want a connection
	sessionLimit atomic.Int64 // the lock timeout of a unit that sets none, once it is known

	mu      sync.Mutex
	byKey   map[key]*line
	peak    int     // the most that byKey has held
	spare   []*line // spares an uncontended unit the allocation
	crowded map[*line]struct{}
	tables  int // lines of whole tables
	issued  uint64
	active  int // tickets that hold or want a connection

	seats      int       // that are free
	onServer   int       // seated tickets that have their connection
	seatsMoved time.Time // when the wait for a seat last made progress
	wantSeat   []*line   // in turn
	restless   []*Ticket
	visiting   bool // a restless ticket has gone to the server
	stopScout  func()
}

// maxSeated is how many units wait on the server for one key. The second is there when the first is granted it.
const maxSeated = 2

// key tells lines apart. Under other settings a name may mean another row.
type key struct {
	scope  uint64
	target locks.TargetID
}

// line is what is known about one key, or a whole table, for as long as any ticket wants it.
type line struct {
	key    key
	target locks.Target
	users  int

	waiters  waiters
	going    int // tickets on their way to the server, or there and not answered
	seated   int // those of them that may wait
	onServer int // those of the seated that have their connection
	holders  int
	holder   *live.Unit // the latest

	taken     bool // by someone who is not among the holders, as far as is known
	overtaken bool // the seated ones wait for something else
	stuck     bool // a seated one has timed out since it last moved
	wantsSeat bool

	moved, probed, visited time.Time
	granted                time.Time     // a probe that finds it free moves it too, but grants nothing
	excused                time.Time     // until then it lacked a seat or a connection, and perhaps no lock
	pause                  time.Duration // until the next probe
}

func newLines(size int) *Lines {
	return &Lines{size: size, seats: max(1, size/2), byKey: make(map[key]*line), crowded: make(map[*line]struct{})}
}

func (l *line) whole() bool     { return l.key.target == l.target.Whole().ID() }
func (l *line) contended() bool { return l.taken || l.holders > 0 }

func (l *line) move(now time.Time) { l.taken, l.stuck, l.moved, l.pause = false, false, now, 0 }

// excuse stops the time until then from counting as a wait for l's lock, unless that is known to be one.
func (l *line) excuse(until time.Time) {
	if !l.blocked() {
		l.excused = latest(l.excused, until)
	}
}

// blocked reports whether a lock is known to be what l waits for.
func (l *line) blocked() bool { return l.stuck || l.holders > 0 || l.onServer > 0 }

// use returns the line of target, which stays until drop.
func (ls *Lines) use(scope uint64, target locks.Target) *line {
	k := key{scope, target.ID()}
	l := ls.byKey[k]
	if l == nil {
		if n := len(ls.spare); n > 0 {
			l, ls.spare = ls.spare[n-1], ls.spare[:n-1]
		} else {
			l = new(line)
		}
		l.key, l.target, ls.byKey[k] = k, target, l
		if ls.peak = max(ls.peak, len(ls.byKey)); l.whole() {
			ls.tables++
		}
	}
	l.users++
	return l
}

func (ls *Lines) drop(l *line) {
	const maxSpare = 256
	if l.users--; l.users > 0 {
		return
	}
	if delete(ls.byKey, l.key); l.whole() {
		ls.tables--
	}
	if !l.wantsSeat && len(ls.spare) < maxSpare {
		*l = line{}
		ls.spare = append(ls.spare, l)
	}
	if len(ls.byKey) == 0 && ls.peak > maxSpare { // a map never shrinks
		ls.byKey, ls.crowded, ls.peak = make(map[key]*line), make(map[*line]struct{}), 0
	}
}

// holdsBack reports whether t, at the head of l or in none, must wait there unless it gets a seat.
func (ls *Lines) holdsBack(l *line, t *Ticket) bool {
	if l.contended() || !t.OneTrip || !l.target.Exclusive() {
		return l.contended()
	}
	// One-trip units owe their rate on a hot key to having several in flight. They get the connections that nobody else wants.
	behindOthers := len(l.waiters) > 0 && l.waiters[0].number < t.number
	return behindOthers || l.going >= maxSeated && ls.active+int(ls.others.Load()) >= ls.size
}

// obstacle returns the line that is likely to hold t back the longest, or nil.
func (ls *Lines) obstacle(t *Ticket) (stillest *line) {
	if ls.tables > 0 {
		for table := range t.plan.Tables() {
			if l := ls.byKey[key{t.Scope, table.ID()}]; l != nil && l.taken {
				t.follow(table)
				return l
			}
		}
	}
	for _, l := range t.lines {
		if ls.holdsBack(l, t) && (stillest == nil || l.moved.Before(stillest.moved)) {
			stillest = l
		}
	}
	return stillest
}

// route lets t go for a connection, or else puts it in a line.
func (ls *Lines) route(t *Ticket) (goes bool) {
	l := ls.obstacle(t)
	switch {
	case l == nil:
	case l.contended() && ls.seats > 0 && l.seated < maxSeated:
		ls.seat(t, l)
	default:
		ls.enter(t, l)
		return false
	}
	ls.admit(t)
	return true
}

func (ls *Lines) enter(t *Ticket, l *line) {
	if t.joined.IsZero() {
		t.joined, t.woken = time.Now(), make(chan struct{}, 1)
		t.tried = t.joined
	}
	t.state, t.in = waiting, l
	heap.Push(&l.waiters, t)
	if ls.crowded[l] = struct{}{}; ls.stopScout == nil {
		ls.stopScout = ls.startScout()
	}
	ls.askForSeat(l)
}

// exit takes t out of its line.
func (ls *Lines) exit(t *Ticket) {
	l := t.in
	heap.Remove(&l.waiters, t.index)
	if t.state, t.in = idle, nil; len(l.waiters) == 0 {
		l.waiters = nil
		delete(ls.crowded, l)
	}
}

func (ls *Lines) askForSeat(l *line) {
	if !l.wantsSeat && len(l.waiters) > 0 && l.contended() && l.seated < maxSeated {
		l.wantsSeat, ls.wantSeat = true, append(ls.wantSeat, l)
	}
}

// seat lets t wait on the server. It comes from l, or from no line.
func (ls *Lines) seat(t *Ticket, l *line) {
	ls.seats--
	t.seated, t.seatedAt, t.stillSince = true, time.Time{}, time.Time{}
	if l != nil {
		l.excuse(ls.seatsMoved)
		if t.seatedAt = time.Now(); !t.joined.IsZero() {
			t.stillSince = t.stillIn(l)
		}
	}
	for _, l := range t.lines {
		l.seated++
	}
}

func (ls *Lines) admit(t *Ticket) {
	ls.active++
	t.state, t.restless = going, false
	for _, l := range t.lines {
		l.going++
	}
}

func (ls *Lines) wake(t *Ticket) {
	t.invited, t.tried = true, time.Now()
	t.woken <- struct{}{}
}

// advance lets go those of l's waiters that it no longer holds back.
func (ls *Lines) advance(l *line) {
	for len(l.waiters) > 0 && !ls.holdsBack(l, l.waiters[0]) {
		t := l.waiters[0]
		ls.exit(t)
		if !ls.route(t) {
			ls.bounce(t)
			continue
		}
		if ls.wake(t); l.target.Exclusive() && !t.OneTrip && len(l.waiters) > 0 {
			l.taken = true // by t, in a moment
		}
	}
	ls.askForSeat(l)
}

// bounce notes that t has gone from a clear line to another. While all seats are stuck, a unit
// that wants two hot keys might never find both free.
func (ls *Lines) bounce(t *Ticket) {
	if t.bounces++; t.bounces >= 2 && t.in.contended() && t.in.moved.After(t.tried) {
		ls.sendVisiting(t, min(shortVisit<<min(t.bounces, 8), longVisit))
	}
}

// sendVisiting gives t a turn to wait on the server for limit, with no seat. One ticket at a time does.
func (ls *Lines) sendVisiting(t *Ticket, limit time.Duration) {
	if t.visitLimit = limit; !t.restless {
		t.restless, ls.restless = true, append(ls.restless, t)
	}
}

// unlock hands out what has come free, and ends the caller's hold on mu.
func (ls *Lines) unlock() {
	for ls.seats > 0 && len(ls.wantSeat) > 0 {
		l := shift(&ls.wantSeat)
		if l.wantsSeat = false; len(l.waiters) > 0 && l.contended() && l.seated < maxSeated {
			t := l.waiters[0]
			ls.exit(t)
			ls.seat(t, l)
			ls.admit(t)
			ls.wake(t)
			ls.askForSeat(l)
		}
	}
	for !ls.visiting && len(ls.restless) > 0 {
		if t := shift(&ls.restless); t.restless && t.state == waiting {
			ls.exit(t)
			ls.admit(t)
			ls.wake(t)
			ls.visiting, t.visiting = true, true
		}
	}
	if len(ls.crowded) == 0 && ls.stopScout != nil {
		ls.stopScout()
		for _, l := range ls.wantSeat {
			l.wantsSeat = false
		}
		ls.stopScout, ls.wantSeat, ls.restless = nil, nil, nil
	}
	ls.mu.Unlock()
}

func shift[T any](queue *[]*T) *T {
	first := (*queue)[0]
	(*queue)[0], *queue = nil, (*queue)[1:]
	return first
}

func latest(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// Longest implements [live.Lines].
func (ls *Lines) Longest(n int) (lines []live.Line, waiting int) {
	ls.mu.Lock()
	for l := range ls.crowded {
		head := l.waiters[0]
		if waiting += len(l.waiters); n == 0 {
			continue
		}
		lines = append(lines, live.Line{
			Table: l.target.Table(), WholeTable: l.whole(), Waiting: len(l.waiters), OnServer: l.seated,
			Head: head.Unit, Since: head.joined, Holder: l.holder,
		})
	}
	ls.mu.Unlock()
	slices.SortFunc(lines, live.Line.Compare)
	return lines[:min(n, len(lines))], waiting
}

// waiters is a heap with the oldest ticket first. A ticket keeps its age from line to line.
type waiters []*Ticket

func (w waiters) Len() int           { return len(w) }
func (w waiters) Less(i, j int) bool { return w[i].number < w[j].number }

func (w waiters) Swap(i, j int) {
	w[i], w[j] = w[j], w[i]
	w[i].index, w[j].index = i, j
}

func (w *waiters) Push(x any) {
	t, _ := x.(*Ticket)
	t.index, *w = len(*w), append(*w, t)
}

func (w *waiters) Pop() any {
	last := len(*w) - 1
	(*w)[last], *w = nil, (*w)[:last]
	return nil
}
