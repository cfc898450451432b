package locks

import (
	"slices"

	"github.com/pguow/pguow/internal/failure"
)

// The most times that a plan is sent again for rows that it sees and has not locked. Each time,
// a row was replaced once more; under row security it may instead be one that can never be locked.
const (
	maxRepeats             = 100
	maxRepeatsWithPolicies = 2
)

// Finish completes the plan after the round trip of its Steps. A statement locks the rows of the
// snapshot from before its wait, so it misses one that was replaced, or began to match, meanwhile.
// Finish locks those, and waits for one only if it sorts after all that is held.
//
// send runs steps in one round trip, and returns the Explain of one that fails. It is called only if
// a key was not found or a row not locked, and once in a process for an Into with a field that has no column.
//
// The error is send's, a missing row, a [*TakenError] after Try, or matches failure.ErrBusy.
func (p Plan) Finish(send func(...Step) error) error {
	if p.Enforced() {
		return nil
	}
	if checks := p.checksDue(); len(checks) > 0 {
		if err := send(checks...); err != nil {
			return err
		}
	}
	for repeats := 0; ; repeats++ {
		if taken := p.Taken(); len(taken) > 0 {
			return &TakenError{taken}
		}
		i := slices.IndexFunc(p, func(s Statement) bool {
			return s.has(entry.unlocked) && (!s.policies || repeats < maxRepeatsWithPolicies)
		})
		if i < 0 {
			break
		}
		if repeats == maxRepeats {
			return p[i].failed(failure.ErrBusy)
		}
		if finds := p.finds(); len(finds) > 0 {
			if err := send(finds...); err != nil {
				return err
			}
		}
		if err := send(p.again(repeats)...); err != nil {
			return err
		}
	}
	for i := range p {
		if err := p[i].missing(); err != nil {
			return err
		}
	}
	return nil
}

// checksDue returns the checks that the answers call for, and that did not travel with the locks.
func (p Plan) checksDue() (steps []Step) {
	for i := range p {
		s := &p[i]
		looked := s.looks
		if s.lacksColumn && !s.names {
			s.checkNames()
			steps = append(steps, nameCheck{s})
		}
		s.looks = s.looks || s.table != advisory && s.has(func(e entry) bool { return e.locked == 0 })
		if s.looks && !looked {
			steps = append(steps, look{s})
		}
	}
	return steps
}

// again returns the steps that lock all rows once more, and so refill the destinations in order.
// Rows that are held already cost no wait.
func (p Plan) again(repeats int) (steps []Step) {
	for i := range p {
		s := &p[i]
		// Only a lock that cannot wait shows that a policy is to blame.
		lastChance := s.policies && repeats >= maxRepeatsWithPolicies-1
		if s.table != advisory && s.whenTaken == wait && (lastChance || !p[i:].holdsNothingAfterGaps()) {
			s.whenTaken = restart
		}
	}
	for i := range p {
		s := &p[i]
		if s.table == advisory {
			continue
		}
		for i := range s.entries {
			s.entries[i].locked, s.entries[i].visible = 0, 0
		}
		s.looks, s.names = true, false
		emptyDestinations(s.requests)
		steps = s.appendSteps(steps)
	}
	return steps
}

// holdsNothingAfterGaps reports whether each row that the first statement may yet find provably
// sorts after all that the plan holds.
func (p Plan) holdsNothingAfterGaps() bool {
	var last position
	for i := range p {
		for _, e := range p[i].entries {
			if e.mayHold() {
				last.advance(e)
			}
		}
	}
	return !p[0].has(func(e entry) bool {
		if e.via.by {
			return true
		}
		isLast := last.table != nil && !last.vague && compareTables(last.table, e.via) == 0 && last.key == e.key
		return e.locked == 0 && !isLast && !last.precedes(e.via, e.key)
	})
}
