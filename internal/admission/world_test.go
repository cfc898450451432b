package admission

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pguow/pguow/internal/live"
	"github.com/pguow/pguow/internal/locks"
	"github.com/pguow/pguow/lockorder"
)

// The lines do no I/O, so they are tested alone here, in virtual time, before a table of locks
// that stands for any server. Package uow tests them on PostgreSQL.

const roundTrip = time.Millisecond

var table = lockorder.NewTable[int64]("t", "id")

// job is one unit.
type job struct {
	Start, Work, CancelAfter time.Duration // CancelAfter is zero for never
	Keys                     []int64
	Scope                    uint64
	ForQuota                 time.Duration // how long it waits for one
	Unseen                   bool          // it meets a lock that no probe finds, such as a partition's
	Share, OneTrip, Panics   bool
}

func (j job) plan() locks.Plan {
	lock := table.ForNoKeyUpdate(j.Keys...)
	if j.Share {
		lock = table.ForShare(j.Keys...)
	}
	plan, _ := locks.NewPlan([]locks.Request{locks.RequestOf(lock)})
	return plan
}

// A claim is a place in the queue of one key.
type claim struct {
	share   bool
	granted chan struct{}
}

type world struct {
	lines       *Lines
	connections chan struct{}
	keyOf       map[locks.TargetID]int64
	unseenTries atomic.Int32
	missing     int64 // a key with no row

	mu                   sync.Mutex
	queues               map[int64][]*claim
	patient, mostPatient int // units that wait on the server with no limit
}

const keyCount = 8

func newWorld(size int) *world {
	w := &world{lines: newLines(size), connections: make(chan struct{}, size), keyOf: map[locks.TargetID]int64{}, queues: map[int64][]*claim{}, missing: -1}
	for key := range int64(keyCount) {
		for _, share := range []bool{false, true} {
			for target := range (job{Keys: []int64{key}, Share: share}).plan().Targets() {
				w.keyOf[target.ID()] = key
			}
		}
	}
	return w
}

func (c *claim) isGranted() bool {
	select {
	case <-c.granted:
		return true
	default:
		return false
	}
}

// change edits the queue of key, and grants the claims at its front.
func (w *world) change(key int64, edit func([]*claim) []*claim) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.queues[key] = edit(w.queues[key])
	for i, c := range w.queues[key] {
		if i > 0 && key != w.missing && (!c.share || !w.queues[key][0].share) {
			break
		}
		if !c.isGranted() {
			close(c.granted)
		}
	}
}

func (w *world) claim(key int64, share bool) (_ *claim, release func()) {
	c := &claim{share, make(chan struct{})}
	w.change(key, func(q []*claim) []*claim { return append(q, c) })
	return c, func() {
		w.change(key, func(q []*claim) []*claim { return slices.DeleteFunc(q, func(o *claim) bool { return o == c }) })
	}
}

func (w *world) countPatient(n int) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.patient += n
	w.mostPatient = max(w.mostPatient, w.patient)
}

// lock is the first half of the opening round trip.
func (w *world) lock(ctx context.Context, plan locks.Plan, p Patience, lockTimeout time.Duration) (locked uint32, release func(), err error) {
	var releases []func()
	release = func() {
		for _, each := range releases {
			each()
		}
	}
	time.Sleep(roundTrip / 2)
	if p == (Patience{}) {
		w.countPatient(1)
		defer w.countPatient(-1)
	}
	var taken []locks.Target
	i := 0
	for target := range plan.Targets() {
		key := w.keyOf[target.ID()]
		c, undo := w.claim(key, !target.Exclusive())
		releases = append(releases, undo)
		var timeout <-chan time.Time
		switch {
		case p.Try && !c.isGranted():
			taken = append(taken, target)
			undo()
			continue
		case p.Limit > 0:
			timeout = time.After(p.Limit)
		case lockTimeout > 0:
			timeout = time.After(lockTimeout)
		}
		select {
		case <-c.granted:
		case <-timeout:
			return 0, release, &locks.Error{Table: target.Table(), Err: &pgconn.PgError{Code: "55P03"}}
		case <-ctx.Done():
			return 0, release, ctx.Err()
		}
		if target.Exclusive() && key != w.missing {
			locked |= 1 << i
		}
		i++
	}
	if taken != nil {
		return 0, release, &locks.TakenError{Targets: taken}
	}
	return locked, release, nil
}

func (w *world) connect(ctx context.Context) (disconnect func(), err error) {
	select {
	case w.connections <- struct{}{}:
		return func() { <-w.connections }, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (w *world) Probe(ctx context.Context, targets []locks.Target) (taken []locks.Target, tableLocked bool) {
	disconnect, err := w.connect(ctx)
	if err != nil {
		return nil, false
	}
	defer disconnect()
	time.Sleep(roundTrip)
	for _, target := range targets {
		c, release := w.claim(w.keyOf[target.ID()], !target.Exclusive())
		if !c.isGranted() {
			taken = append(taken, target)
		}
		release()
	}
	return taken, false
}

func (*world) InLine(context.Context, string) {}
func (*world) OutOfLine(error)                {}

var errPanicked = errors.New("panicked")

// run takes j through the lines as package uow does.
func (w *world) run(ctx context.Context, j job, lockTimeout, acquireTimeout time.Duration) (err error) {
	time.Sleep(j.Start)
	if j.CancelAfter > 0 {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, j.CancelAfter)
		defer cancel()
	}
	defer func() {
		if recover() != nil {
			err = errPanicked
		}
	}()
	var t Ticket
	unit := &live.Unit{Name: "job", Pool: &live.Pool{}}
	w.lines.Join(&t, Wish{Unit: unit, Scope: j.Scope, OneTrip: j.OneTrip, Watcher: w, Prober: w, LockTimeout: lockTimeout, AcquireTimeout: acquireTimeout}, j.plan())
	defer t.Leave()
	for {
		if stepOut, err := w.try(ctx, &t, j); !stepOut {
			return err
		}
	}
}

func (w *world) try(ctx context.Context, t *Ticket, j job) (stepOut bool, err error) {
	if err := t.Wait(ctx); err != nil {
		return false, err
	}
	if j.ForQuota > 0 {
		t.StandAside()
		time.Sleep(j.ForQuota)
	}
	disconnect, err := w.connect(ctx)
	if err != nil {
		return false, err
	}
	defer disconnect()
	patience, ok := t.Arrive()
	if !ok {
		return true, nil
	}
	if j.Panics && j.OneTrip { // as an argument's Valuer may
		panic(errPanicked)
	}
	if j.Unseen {
		w.unseenTries.Add(1)
		time.Sleep(patience.Limit)
		return t.answered(Answer{Plan: j.plan(), Err: &pgconn.PgError{Code: "55P03"}, Hurried: true}, 0)
	}
	locked, release, err := w.lock(ctx, j.plan(), patience, t.LockTimeout)
	defer release()
	if j.OneTrip {
		release()
	}
	time.Sleep(roundTrip / 2)
	if stepOut, err = t.answered(Answer{Plan: j.plan(), Err: err, Hurried: patience.Limit > 0}, locked); stepOut || err != nil || j.OneTrip {
		return stepOut, err
	}
	if time.Sleep(j.Work + roundTrip); j.Panics {
		panic(errPanicked)
	}
	return false, nil
}
