package admission

import (
	"errors"
	"fmt"
	"iter"
	"slices"
	"time"

	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/locks"
)

// Answer is what came of a unit's opening.
type Answer struct {
	Plan        locks.Plan // as it was sent
	Err         error
	Hurried     bool          // the Limit of its Patience was in force at the end
	LockTimeout time.Duration // its own, as the server reported it; zero if it did not
}

// Answered follows Arrive. If it reports a step out, the unit has met a lock that it may not wait for:
// roll back, give the connection back, and Wait again. Otherwise it returns the error, explained.
func (t *Ticket) Answered(a Answer) (stepOut bool, _ error) {
	if t.of == nil {
		return false, a.Err
	}
	var locked uint32
	i := 0
	for target, is := range a.Plan.Targets() {
		if is && target.Exclusive() {
			locked |= 1 << i
		}
		if i++; i == maxKeys {
			break
		}
	}
	return t.answered(a, locked)
}

// answered takes a bit for each of the first keys that t now holds alone. A missing row has none.
func (t *Ticket) answered(a Answer, locked uint32) (stepOut bool, _ error) {
	ls := t.of
	if t.LockTimeout == 0 && a.LockTimeout != 0 && ls.sessionLimit.Load() != int64(a.LockTimeout) {
		ls.sessionLimit.Store(int64(a.LockTimeout))
	}
	now := time.Now()
	ls.mu.Lock()
	defer ls.unlock()
	seated := t.seated
	t.finish()
	defer t.advance()
	taken, tried := errors.AsType[*locks.TakenError](a.Err)
	switch {
	case tried:
		t.suspect(slices.Values(taken.Targets), now)
		return true, nil
	case a.Hurried && !seated && failure.MayBeLockTimeout(a.Err) && t.mayTryAgain(now):
		t.bounces++
		t.suspect(suspects(a.Plan, a.Err), now)
		return true, nil
	}
	t.state = through
	ls.active++
	if failure.Code(a.Err) == "55P03" {
		for _, l := range t.lines {
			l.stuck = l.stuck || seated && l.contended()
		}
		return false, t.blame(a.Err)
	}
	t.grant(a.Err, locked, seated, now)
	return false, a.Err
}

// mayTryAgain reports whether t's short waits have been in vain for less than its lock timeout. Its line may never
// stand still: a probe finds no lock on a partition, or on an undeclared table that a write is prepared against.
func (t *Ticket) mayTryAgain(now time.Time) bool {
	granted := func(l *line) bool { return l.granted.After(t.refused) }
	if t.refused.IsZero() || t.of.seatsMoved.After(t.refused) || slices.ContainsFunc(t.lines[:t.own], granted) {
		t.refused = now
	}
	limit := t.lockTimeout()
	return limit < 0 || now.Sub(t.refused) < limit
}

// grant notes that t has got past its locks, whatever else may have failed.
func (t *Ticket) grant(err error, locked uint32, seated bool, now time.Time) {
	if err != nil && (failure.Canceled(err) || errors.Is(err, failure.ErrLost)) {
		return
	}
	if err == nil && !t.OneTrip {
		t.holds = locked
	}
	if seated && !t.seatedAt.IsZero() {
		t.of.seatsMoved = now
	}
	for i, l := range t.lines {
		l.move(now)
		l.granted = now
		if l.overtaken = !seated && l.seated > 0; t.holds&(1<<i) != 0 {
			l.holders, l.holder = l.holders+1, t.Unit
		}
	}
}

// suspect marks the lines of what t may have been refused. The scout will clear those that are free.
func (t *Ticket) suspect(targets iter.Seq[locks.Target], now time.Time) {
	earlier := slices.Clone(t.lines[t.own:])
	t.lines = t.lines[:t.own]
	n := 0
	for target := range targets {
		l := t.follow(target)
		if !l.contended() {
			l.moved, l.pause = now, min(scoutTick<<min(t.bounces, 8), longestPause)/2
		}
		l.taken = l.taken || l.holders == 0
		if n++; n == maxKeys {
			break
		}
	}
	for _, l := range earlier {
		t.of.drop(l)
	}
}

// suspects returns what a lock timeout may have waited for: the keys of the table that it names, or else whole tables.
func suspects(plan locks.Plan, err error) iter.Seq[locks.Target] {
	return func(yield func(locks.Target) bool) {
		named, known := errors.AsType[*locks.Error](err)
		found := false
		for target := range plan.Targets() {
			if !known || target.Table() == named.Table {
				if found = true; !yield(target) {
					return
				}
			}
		}
		for table := range plan.Tables() {
			if !found && (!known || table.Table() == named.Table) && !yield(table) {
				return
			}
		}
	}
}

// blame adds to a lock timeout on the server the unit that holds one of the keys, if there is one.
func (t *Ticket) blame(err error) error {
	named, ours := errors.AsType[*locks.Error](err)
	for _, l := range t.lines {
		if ours && l.holder != nil && l.target.Table() == named.Table {
			return fmt.Errorf("%w, behind unit %q at %v", err, l.holder.Name, l.holder.Site)
		}
	}
	return err
}
