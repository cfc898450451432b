package locks

import (
	"fmt"
	"iter"
	"math"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/rowscan"
)

// Step is one statement of a round trip.
type Step interface {
	Query() (sql string, args []any)
	// Read takes the step's answer from results.
	Read(results pgx.BatchResults) error
	// Explain turns the step's failure, at the server or in Read, into the error to report.
	Explain(err error) error
}

// Steps returns the statements of the plan's round trip, in order.
func (p Plan) Steps() iter.Seq[Step] {
	return func(yield func(Step) bool) {
		for i := range p {
			var room [5]Step
			for _, step := range p[i].appendSteps(room[:0]) {
				if !yield(step) {
					return
				}
			}
		}
	}
}

func (s *Statement) appendSteps(steps []Step) []Step {
	switch {
	case s.table == advisory:
		return append(steps, advisoryLock{s})
	case len(s.entries) == 0:
		return append(steps, touch{s})
	case s.route != nil:
		return s.appendChecks(s.appendStops(steps))
	case !s.enforce && s.whenTaken == wait:
		return s.appendChecks(append(steps, lock{s}))
	case !s.enforce:
		return s.appendChecks(s.appendWithoutWait(steps, lock{s}))
	case s.locksAll():
		return append(steps, lockAll{s})
	case s.whenTaken == wait:
		steps = append(steps, lock{s})
	}
	return s.appendWithoutWait(steps, enforcement{s})
}

func (s *Statement) locksAll() bool { return s.enforce && s.whenTaken == wait && s.hopeful && !s.looks }

// shortens reports whether the statement may use shortenTimeout. Nothing would restore a worker's.
func (s *Statement) shortens() bool { return s.mode == KeyShare && !s.onWorkers }

func (s *Statement) appendWithoutWait(steps []Step, step Step) []Step {
	if s.shortens() {
		return append(steps, saveTimeout{s}, step, restoreTimeout{s})
	}
	return append(steps, step)
}

func (s *Statement) appendChecks(steps []Step) []Step {
	if s.looks {
		steps = append(steps, look{s})
	}
	if s.names {
		steps = append(steps, nameCheck{s})
	}
	return steps
}

// Read serves the steps whose answer is only their success.
func (s *Statement) Read(results pgx.BatchResults) error {
	_, err := results.Exec()
	return err
}

// Explain serves the steps that do not give up on a taken lock.
func (s *Statement) Explain(err error) error { return s.explain(err, wait) }

// lock takes the row locks, and fills the destinations.
type lock struct{ *Statement }

func (s lock) Query() (string, []any)  { return s.sql(toLock), s.keyArgs() }
func (s lock) Explain(err error) error { return s.explain(err, s.whenTaken) }

func (s lock) Read(results pgx.BatchResults) error {
	if s.enforce {
		return s.Statement.Read(results)
	}
	into := s.newFiller()
	return eachRow(results, func(rows pgx.Rows) error {
		var room [maxListedKeys]int
		answered, err := s.answered(room[:0], rows)
		for _, i := range answered {
			s.entries[i].locked++
		}
		if err != nil || into == nil {
			return err
		}
		return into.add(rows, answered)
	})
}

// look counts the rows that match once the wait is over. It locks nothing.
type look struct{ *Statement }

func (s look) Query() (string, []any) { return s.sql(toLook), s.keyArgs(s.table.Quoted()) }

func (s look) Read(results pgx.BatchResults) error {
	return eachRow(results, func(rows pgx.Rows) error {
		var room [maxListedKeys]int
		answered, err := s.answered(room[:0], rows)
		if err != nil {
			return err
		}
		for _, i := range answered {
			s.entries[i].visible++
		}
		policies, err := rowscan.Int(rows, 1, 0, 1)
		s.policies = policies == 1
		return err
	})
}

// lockAll is a lock and its enforcement in one, for keys that must all have a row. It cannot tell why one has none.
type lockAll struct{ *Statement }

func (s lockAll) Query() (string, []any) { return s.sql(toLockAll), s.keyArgs(s.requiredArg()) }

func (s lockAll) Explain(err error) error {
	if _, ok := marked(err, unsureMark); ok {
		return s.failed(ErrUnsure)
	}
	return s.explain(err, wait)
}

// enforcement follows a lock whose answer comes too late to act on.
type enforcement struct{ *Statement }

func (s enforcement) Query() (string, []any) {
	complete := int64(len(s.entries)) // with as many rows, none can be left
	if s.has(func(e entry) bool { return e.via.by }) {
		complete = math.MaxInt64
	}
	return s.sql(toEnforce), s.keyArgs(s.requiredArg(), complete, s.table.Quoted())
}

func (s enforcement) Explain(err error) error {
	if list, ok := marked(err, missingMark); ok {
		return s.missingIn(list)
	}
	if _, ok := marked(err, replacedMark); ok {
		return s.failed(failure.ErrBusy)
	}
	return s.explain(err, max(s.whenTaken, restart))
}

// advisoryLock takes the advisory locks.
type advisoryLock struct{ *Statement }

func (s advisoryLock) Query() (string, []any) {
	switch {
	case s.whenTaken == wait:
		return advisoryWaitSQL, s.keyArgs()
	case s.enforce:
		return advisoryEnforceSQL, s.keyArgs()
	}
	return advisoryTrySQL, s.keyArgs()
}

func (s advisoryLock) Read(results pgx.BatchResults) error {
	if s.whenTaken == wait || s.enforce { // success says it all
		err := s.Statement.Read(results)
		for i := 0; err == nil && i < len(s.entries); i++ {
			s.entries[i].locked = 1
		}
		return err
	}
	err := eachRow(results, func(rows pgx.Rows) error {
		i, err := rowscan.Int(rows, 0, 0, int64(len(s.entries)-1))
		if err == nil {
			s.entries[i].locked = 1
		}
		return err
	})
	for i := range s.entries {
		s.entries[i].visible = 1
	}
	if err == nil && s.whenTaken != skip && s.has(entry.unlocked) {
		return s.taken(s.whenTaken)
	}
	return err
}

func (s advisoryLock) Explain(err error) error {
	if _, ok := marked(err, isolationMark); ok {
		return ErrAdvisoryIsolation
	}
	if _, ok := marked(err, takenMark); ok {
		err = s.taken(s.whenTaken)
	} else if failure.Code(err) == "53200" {
		err = fmt.Errorf("the server's lock table is full: lock fewer or coarser keys at a time, or raise max_locks_per_transaction: %w", err)
	}
	return s.failed(err)
}

// nameCheck lists the table's columns, to tell a field that has none from one that is misspelled.
type nameCheck struct{ *Statement }

func (s nameCheck) Query() (string, []any) { return namesSQL, []any{s.table.Quoted()} }

func (s nameCheck) Read(results pgx.BatchResults) error {
	var columns []string
	err := eachRow(results, func(rows pgx.Rows) error {
		columns = append(columns, string(rows.RawValues()[0])) // text is the same in both formats
		return nil
	})
	for _, r := range s.requests {
		if err == nil && r.reads() {
			err = rowTypeOf(r.into.Type()).checkSpelling(columns)
		}
	}
	return err
}

// touch takes the table lock that a row lock needs, and no more.
type touch struct{ *Statement }

func (s touch) Query() (string, []any) {
	return "SELECT FROM " + s.table.Quoted() + " WHERE false FOR KEY SHARE", nil
}

type (
	saveTimeout    struct{ *Statement }
	restoreTimeout struct{ *Statement }
)

func (saveTimeout) Query() (string, []any)    { return saveTimeoutSQL, nil }
func (restoreTimeout) Query() (string, []any) { return restoreTimeoutSQL, nil }
