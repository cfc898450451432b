package setting

import (
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/inquiry"
	"github.com/pguow/pguow/internal/wire"
)

// Opening is what a transaction sends before its first statement. It hands out each part once.
type Opening struct {
	Isolation pgx.TxIsoLevel // empty, or one of pgx's four
	ReadOnly  bool
	Limits    Limits
	Settings  List // those that are not sent yet
	// Hurry, unless it is zero, is the lock timeout until [EndHurry].
	Hurry time.Duration
	// Check, unless it is nil, follows the limits if one query sets them.
	Check *wire.Step

	begun, done bool
}

// Begun reports whether BEGIN has been handed out.
func (o *Opening) Begun() bool { return o.begun }

// Done reports whether all of it has.
func (o *Opening) Done() bool { return o.done }

func (o *Opening) begin() wire.Step {
	sql := "BEGIN"
	if o.Isolation != "" {
		sql += " ISOLATION LEVEL " + string(o.Isolation)
	}
	if o.ReadOnly {
		sql += " READ ONLY"
	}
	return wire.Step{SQL: sql, Kind: wire.Control}
}

// hurrySQL is two more columns after limitsSQL.
const hurrySQL = `, set_config('uow.lock_timeout', current_setting('lock_timeout'), true), set_config('lock_timeout', $4, true)`

// EndHurry is the statement that gives the transaction its own lock timeout back.
const EndHurry = `SELECT set_config('lock_timeout', current_setting('uow.lock_timeout'), true)`

// identifySQL is a query for the identity: alone, with the limits, and with a hurry too.
type identifySQL struct{ alone, limited, hurried string }

func newIdentifySQL(identity string) identifySQL {
	limited := "SELECT " + identity + ",\n\t" + limitsSQL
	return identifySQL{"SELECT " + identity + wire.OnPrimary, limited + wire.OnPrimary, limited + hurrySQL + wire.OnPrimary}
}

var identifyWriter, identifyReader = newIdentifySQL(inquiry.IdentitySQL), newIdentifySQL(inquiry.ReadOnlyIdentitySQL)

// AppendSteps adds what is left of the opening. identity reads the answer that [inquiry.Identity] takes.
func (o *Opening) AppendSteps(steps []wire.Step, kind wire.Kind, identity wire.Result) []wire.Step {
	sql := identifyWriter
	if o.ReadOnly {
		sql = identifyReader
	}
	identify := wire.Step{SQL: sql.alone, Kind: kind, Result: identity}
	if !o.begun {
		steps = append(steps, o.begin())
		identify.SQL, identify.Args = sql.limited, o.Limits.args()
	}
	if o.Hurry != 0 {
		identify.SQL, identify.Args = sql.hurried, append(identify.Args, milliseconds(o.Hurry))
	}
	if steps = append(steps, identify); o.Check != nil && !o.begun {
		o.Check.Kind = kind
		steps = append(steps, *o.Check)
	}
	o.begun, o.done = true, true
	return o.Settings.AppendSteps(steps, kind)
}

// ProbeSteps returns the steps that begin a transaction which only tries locks, and waits for a table within limit.
func ProbeSteps(limit time.Duration, settings List) []wire.Step {
	const sql = `SELECT set_config('lock_timeout', $1, true), set_config('application_name', 'uow:scout', true)` + wire.OnPrimary
	begin := wire.Step{SQL: "BEGIN ISOLATION LEVEL READ COMMITTED", Kind: wire.Control}
	return settings.AppendSteps([]wire.Step{begin, {SQL: sql, Args: []any{milliseconds(limit)}, Kind: wire.Setting}}, wire.Setting)
}

// ReadSteps returns the steps that make the rest of their transaction a read. That may be the implicit one of a batch.
func ReadSteps(limits Limits, settings List, server *inquiry.Server) []wire.Step {
	const sql = `SELECT ` + inquiry.ServerSQL + `, set_config('transaction_read_only', 'on', true), ` + limitsSQL + wire.OnPrimary
	steps := make([]wire.Step, 1, 3+len(settings))
	steps[0] = wire.Step{SQL: sql, Args: limits.args(), Kind: wire.Setting, Result: server}
	return settings.AppendSteps(steps, wire.Setting)
}
