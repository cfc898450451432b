package locks

import (
	"errors"
	"fmt"

	"github.com/pguow/pguow/internal/failure"
)

// Learned is the locks that attempts found on the way before they had to restart, for the
// next one to declare. The zero value has none.
type Learned struct {
	requests []Request
	known    map[TargetID]bool
	useless  bool // they mean something else before the callback has run
}

// Requests returns the locks.
func (l *Learned) Requests() []Request { return l.requests }

// Add takes what an attempt found, and returns its error, busy. If it found nothing
// new, the next one will not wait for the lock either, and the error says so.
func (l *Learned) Add(found []Request, busy error) error {
	if l.known == nil {
		l.known = make(map[TargetID]bool)
	}
	before := len(l.known)
	for i := 0; i < len(found) && !l.useless; i++ {
		n := len(l.known)
		plan, _ := NewPlan(found[i : i+1]) // it was planned before
		for target := range plan.Targets() {
			l.known[target.ID()] = true
		}
		if len(l.known) > n {
			l.requests = append(l.requests, found[i])
		}
	}
	if len(l.known) == before {
		return failure.Worded(busy.Error(), busy, failure.ErrNothingLearned)
	}
	return busy
}

// Review takes the error of an opening that declared the locks. If one of them names what
// only the callback's own settings reveal, it drops them all, and asks for another attempt.
func (l *Learned) Review(err error) error {
	if len(l.requests) == 0 {
		return err
	}
	switch failure.Code(err) {
	case "42P01", "42703", "42501", "42704", "22P02": // no such table, column, right or setting; an empty setting
		if _, ours := errors.AsType[*Error](err); ours {
			l.requests, l.useless = nil, true
			return fmt.Errorf("%w: %w: %w", failure.ErrBusy, failure.ErrNothingLearned, err)
		}
	}
	return err
}
