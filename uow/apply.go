package uow

import (
	"context"
	"fmt"

	"github.com/pguow/pguow/internal/callsite"
	"github.com/pguow/pguow/internal/txn"
	"github.com/pguow/pguow/internal/wire"
)

// Statement is a write for [DB.Apply].
type Statement struct {
	step wire.Step
	err  error
}

// SQL makes a [Statement]. Its arguments must not be changed afterwards.
func SQL(sql string, args ...any) Statement {
	step, err := txn.Write(sql, args, callsite.Caller())
	return Statement{step, err}
}

// Apply is Do for writes that need no answer first: BEGIN, the locks, the writes and COMMIT
// travel in one round trip, so the locks are held for none. Let constraints reject what must
// not happen. A missing row is lockorder.ErrMissing, which lists up to 1,000 keys; Into is refused.
//
// The transaction's id comes back with the answer, so a lost answer is usually [ErrCommitUnknown],
// where Do would find out. A statement other than a query or a change of rows costs more round trips.
func (db *DB) Apply(ctx context.Context, o Options, writes ...Statement) error {
	j := job{site: callsite.Caller(), writes: make([]wire.Step, len(writes))}
	for i, write := range writes {
		j.writes[i] = write.step
		switch {
		case write.step.SQL == "":
			return named(db.nameOf(o, j.site), fmt.Errorf("statement %d is empty: make it with SQL", i+1))
		case write.err != nil:
			return named(db.nameOf(o, j.site), write.step.Explain(write.err))
		}
	}
	return db.run(ctx, o, j)
}
