package setting

import (
	"fmt"
	"slices"
	"strconv"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/wire"
)

// hidden is a value as an argument. The pool's tracer may log arguments, and cannot print this one.
type hidden struct{ text *string }

func (h hidden) TextValue() (pgtype.Text, error) {
	return pgtype.Text{String: *h.text, Valid: true}, nil
}
func (hidden) String() string { return "(hidden)" }

// AppendSteps adds the steps that make the settings.
func (l List) AppendSteps(steps []wire.Step, kind wire.Kind) []wire.Step {
	for i := range l {
		steps = append(steps, wire.Step{SQL: `SELECT set_config($1, $2, true)` + wire.OnPrimary, Args: []any{l[i].Name, hidden{&l[i].Value}}, Kind: kind, Result: &l[i]})
	}
	return steps
}

// Override returns the steps that make the settings in the middle of a transaction, and those that
// restore what was in force. The server keeps the old values in len(l) slots, from the given one on.
func (l List) Override(slot int) (set, restore []wire.Step) {
	const (
		setSQL     = `SELECT set_config($3, coalesce(current_setting($1, true), ''), true), set_config($1, $2, true)`
		restoreSQL = `SELECT set_config($1, current_setting($2), true)`
	)
	for i, e := range l {
		saved := "uow.saved_" + strconv.Itoa(slot+i)
		set = append(set, wire.Step{SQL: setSQL, Args: []any{e.Name, hidden{&l[i].Value}, saved}, Kind: wire.Fence, Result: &l[i]})
		restore = append(restore, wire.Step{SQL: restoreSQL, Args: []any{e.Name, saved}, Kind: wire.Fence, Result: &l[i]})
	}
	slices.Reverse(restore)
	return set, restore
}

// Read implements [wire.Result].
func (*Entry) Read(results pgx.BatchResults) error {
	_, err := results.Exec()
	return err
}

// Explain names the setting, and drops the server's words, which quote the value.
func (e *Entry) Explain(err error) error {
	pgErr := failure.Server(err)
	if pgErr == nil || failure.Disconnected(err) || pgErr.Code == "57014" || pgErr.Code == "25P02" {
		return err
	}
	why := "check its value"
	switch pgErr.Code {
	case "42704", "42602":
		why = "check its value, and its name, which needs a dot if it is your own, as in app.tenant"
	case "42501":
		why = "the login may not set it, or not to that value"
	case "55P02":
		why = "a transaction cannot change it"
	}
	message := fmt.Sprintf("the server rejects the setting %q: %s", e.Name, why)
	return &pgconn.PgError{Severity: pgErr.Severity, SeverityUnlocalized: pgErr.SeverityUnlocalized, Code: pgErr.Code, Message: message}
}
