package wire

import (
	"reflect"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pguow/pguow/internal/failure"
)

// A balancing pooler such as Pgpool-II gives a session two servers. It sends a SELECT to the standby unless that
// looks like a write, or follows one in an explicit transaction. Which functions write is its operator's guess.

// OnPrimary ends a SELECT that such a pooler must take for a write. With no table it locks
// nothing, and a standby or a read-only transaction accepts it.
const OnPrimary = " FOR KEY SHARE"

// Enclose begins a transaction that is committed in the same round trip, after the last step. The implicit
// one of a batch would do, but a balancing pooler would send its settings and its query to different servers.
// After an error, roll back.
var Enclose = Step{SQL: "BEGIN", Kind: Control, encloses: true}

// filler passes for a write, does nothing, and takes no snapshot.
var filler = Step{SQL: `UNLISTEN "uow:none"`, Kind: Control}

// withStart adds what must precede steps. Pgpool-II 4.3 judges a string of statements by its first: after BEGIN it would go on balancing.
func (c *Conn) withStart(steps []Step) []Step {
	if c.mode == pgx.QueryExecModeSimpleProtocol && len(steps) > 1 && strings.HasPrefix(steps[0].SQL, "BEGIN") && !steps[0].encloses {
		return append([]Step{filler}, steps...)
	}
	return steps
}

// withEnd adds what must follow the steps of a round trip.
func (c *Conn) withEnd(steps []Step) []Step {
	switch {
	case slices.ContainsFunc(steps[:min(2, len(steps))], func(s Step) bool { return s.encloses }): // after EndScratch
		return append(slices.Clip(steps), Commit)
	case c.mode == pgx.QueryExecModeSimpleProtocol && len(steps) == 1 && (steps[0].Kind == Savepoint || strings.HasPrefix(steps[0].SQL, "RELEASE")):
		// Pgpool-II 4.3 sends a string of several statements to the primary alone, so the standby has not had BEGIN.
		return append(slices.Clip(steps), filler)
	}
	return steps
}

// Pgpool-II 4.3 can hang for good while pgx prepares a batch, if a statement for both servers, such as BEGIN, precedes
// one for the primary alone. It waits for the standby to describe the first, which it has not asked it to send.

// sparePrepare makes pgx send such statements of b, which holds steps, as text. Their description is empty anyway.
// To prepare one later takes a round trip of its own, so that waits until it has been worth it.
func (c *Conn) sparePrepare(b *pgx.Batch, steps []Step) {
	const worthARoundTrip = 1000
	for i, s := range steps[:max(0, len(steps)-1)] {
		if !s.IsControl() || len(s.Args) > 0 || strings.HasPrefix(s.SQL, "SELECT") || !c.prepares(s) {
			continue
		}
		if c.spared++; c.spared > worthARoundTrip && !slices.ContainsFunc(steps[i+1:], c.prepares) {
			c.spared = 0
		} else if field := privateField(b.QueuedQueries[i], "sd"); field.IsValid() && field.Type() == reflect.TypeFor[*pgconn.StatementDescription]() {
			field.Set(reflect.ValueOf(&pgconn.StatementDescription{SQL: s.SQL}))
		}
	}
}

const splitCheckSQL = "SHOW application_name"

// SplitCheck returns the step that finds a pooler which goes on balancing after OnPrimary, until it has
// found none. It follows such a statement that has put "uow:" into the transaction's application_name, and takes its Kind.
func (c *Conn) SplitCheck() *Step {
	if c.whole {
		return nil
	}
	return &Step{SQL: splitCheckSQL, Result: (*splitCheck)(c)}
}

// Split reports whether that step has failed.
func (c *Conn) Split() bool { return c.split }

type splitCheck Conn

func (c *splitCheck) Read(results pgx.BatchResults) error {
	var name string
	if err := results.QueryRow().Scan(&name); err != nil {
		return err
	}
	if c.whole = strings.Contains(name, "uow:"); !c.whole {
		c.split = true
		return failure.ErrSplit
	}
	return nil
}

func (*splitCheck) Explain(err error) error { return err }
