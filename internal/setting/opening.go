package setting

import (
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

const (
	identifySQL         = "SELECT " + inquiry.IdentitySQL
	identifyReadOnlySQL = "SELECT " + inquiry.ReadOnlyIdentitySQL
)

// AppendSteps adds what is left of the opening. identity reads the answer that [inquiry.Identity] takes.
func (o *Opening) AppendSteps(steps []wire.Step, kind wire.Kind, identity wire.Result) []wire.Step {
	identify := wire.Step{SQL: identifySQL, Kind: kind, Result: identity}
	withLimits := identifySQL + ",\n\t" + limitsSQL
	if o.ReadOnly {
		identify.SQL, withLimits = identifyReadOnlySQL, identifyReadOnlySQL+",\n\t"+limitsSQL
	}
	if !o.begun {
		steps = append(steps, o.begin())
		identify.SQL, identify.Args = withLimits, o.Limits.args()
	}
	o.begun, o.done = true, true
	return o.Settings.AppendSteps(append(steps, identify), kind)
}

// ReadSteps returns the steps that make the rest of their transaction a read. That may be the implicit one of a batch.
func ReadSteps(limits Limits, settings List) []wire.Step {
	const sql = `SELECT set_config('transaction_read_only', 'on', true), ` + limitsSQL
	steps := make([]wire.Step, 1, 2+len(settings))
	steps[0] = wire.Step{SQL: sql, Args: limits.args(), Kind: wire.Setting}
	return settings.AppendSteps(steps, wire.Setting)
}
