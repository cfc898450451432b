package lockcheck

import (
	"fmt"
	"slices"
	"sync"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/live"
	"github.com/pguow/pguow/internal/locks"
	"github.com/pguow/pguow/internal/wire"
)

// audit is the [wire.Audit] of one unit's connection. Notices come in the order of the answers,
// so it knows for each changed row what was sent before it, and from which line.
type audit struct {
	token   string
	catalog *catalog
	unit    *live.Unit

	mu      sync.Mutex // pgx drains a broken connection on a goroutine of its own
	ledger  ledger
	awaited wire.Step
	sent    int         // statements before the present one, or more
	call    place       // of the caller's latest statement
	intent  locks.Claim // of that statement; it has no Table if there is none
	keyless []*relation
	stale   bool
}

// findings is what an audit leaves to be judged.
type findings struct {
	waits   []wait
	keyless []*relation // changed tables
	stale   bool
}

func (a *audit) end() findings {
	a.mu.Lock()
	defer a.mu.Unlock()
	for i := range a.ledger.waits {
		a.ledger.waits[i].unit = fmt.Sprintf("unit %q (%v)", a.unit.Name, a.unit.Site)
	}
	return findings{a.ledger.waits, a.keyless, a.stale}
}

// Begins implements [wire.Audit].
func (a *audit) Begins() (name, value string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.ledger, a.awaited = ledger{waits: a.ledger.waits}, wire.Step{Kind: wire.Direct}
	return switchName, a.token
}

// Calls looks up the rows of a share lock. Those that the statement changes will tell of themselves.
func (a *audit) Calls(intent locks.Plan) []wire.Step {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.sent++
	claim, ok := intent.Claim()
	if a.call, a.intent = here(), claim; ok && claim.Mode < locks.NoKeyUpdate && !claim.Tried {
		return []wire.Step{a.witness(claim)}
	}
	return nil
}

// Amend implements [wire.Audit].
func (a *audit) Amend(steps []wire.Step) []wire.Step {
	for i := len(steps) - 1; i >= 0; i-- {
		claim, ok := locks.ClaimOf(steps[i].Result)
		if ok && (i+1 == len(steps) || !isWitness(steps[i+1])) {
			steps = slices.Insert(slices.Clip(steps), i+1, a.witness(claim))
		}
	}
	return steps
}

// Awaits implements [wire.Audit].
func (a *audit) Awaits(step wire.Step) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.sent++
	if a.awaited = step; step.Kind == wire.Savepoint {
		a.ledger.savepoint(step.SQL)
	}
}

// RolledBack implements [wire.Audit].
func (a *audit) RolledBack(sql string) {
	a.mu.Lock()
	defer a.mu.Unlock()
	a.ledger.rollBack(sql)
}

func (a *audit) changed(c change) {
	a.mu.Lock()
	defer a.mu.Unlock()
	c.statement = a.sent + 1
	a.stale = a.stale || c.verb == updatedUnsure
	table := a.catalog.byOID[c.from.table]
	if table == nil || a.ledger.covers(c, table) {
		return
	}
	if table.key == nil && table.root().key == nil && !slices.Contains(a.keyless, table) {
		a.keyless = append(a.keyless, table)
	}
	switch {
	case a.awaited.Site != 0:
		a.ledger.change(c, table, place{site: a.awaited.Site}, nil)
	case a.awaited.Kind != wire.Direct: // a deferred trigger
		a.ledger.change(c, table, place{site: a.unit.Site, commit: true}, nil)
	case bypassesTx():
		a.ledger.change(c, table, here(), nil)
	case a.intent.Table != nil && !c.indirect:
		a.ledger.change(c, table, a.call, &a.intent)
	default:
		a.ledger.change(c, table, a.call, nil)
	}
}

// witness reads which rows a claim has locked.
type witness struct {
	locks.Claim
	audit *audit
	at    place
	blind []*relation // if not nil, the rows cannot be told from the others of these tables
}

func isWitness(s wire.Step) bool {
	_, is := s.Result.(*witness)
	return is
}

func (a *audit) witness(claim locks.Claim) wire.Step {
	w := &witness{Claim: claim, audit: a, at: here()}
	named := a.catalog.named(claim.Table)
	if len(named) == 0 || slices.ContainsFunc(named, func(r *relation) bool { return r.opaque }) {
		w.blind = a.catalog.beneath(named)
		return wire.Step{SQL: "SELECT WHERE false", Kind: wire.Control, Result: w}
	}
	from, alias, args := claim.Rows()
	sql := fmt.Sprintf("SELECT %[1]s.tableoid, %[1]s.ctid::text, %[2]s FROM %[3]s", alias, ownSQL(alias+".xmin"), from)
	return wire.Step{SQL: sql, Args: args, Result: w}
}

// Read implements [wire.Result].
func (w *witness) Read(results pgx.BatchResults) error {
	var locked []lockedRow
	var r lockedRow
	rows, _ := results.Query()
	_, err := pgx.ForEachRow(rows, []any{&r.table, &r.ctid, &r.own}, func() error {
		locked = append(locked, r)
		return nil
	})
	if err == nil {
		w.audit.mu.Lock()
		defer w.audit.mu.Unlock()
		w.audit.ledger.lock(w.Claim, w.at, locked, w.blind)
	}
	return err
}
