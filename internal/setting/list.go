// Package setting makes the steps that begin a transaction and put its server settings in force.
// Every setting is local to the transaction.
package setting

import (
	"cmp"
	"fmt"
	"hash/maphash"
	"slices"
	"strconv"
	"strings"
	"unicode/utf8"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/wire"
)

const maxEntries = 100

// Entry is one setting. Its value must reach no message.
type Entry struct{ Name, Value string }

// List is settings in the order in which they are made.
type List []Entry

// refused names the settings that would undo a guarantee, each with what to do instead.
var refused = map[string]string{
	"transaction_read_only":               "use Options.ReadOnly",
	"transaction_isolation":               "use Options.Isolation",
	"transaction_deferrable":              "make SET TRANSACTION DEFERRABLE the callback's first statement",
	"lock_timeout":                        "use LockTimeout",
	"idle_in_transaction_session_timeout": "use Config.IdleTimeout",
	"client_encoding":                     "pgx relies on it to send text safely",
	"standard_conforming_strings":         "pgx relies on it to send text safely",
	"seed":                                "it would outlast the transaction",
}

// Parse checks settings and orders them.
func Parse(settings map[string]string) (List, error) {
	if len(settings) == 0 {
		return nil, nil
	}
	list := make(List, 0, len(settings))
	for name, value := range settings {
		e := Entry{strings.ToLower(name), value}
		switch advice := refused[e.Name]; {
		case name == "" || !IsText(name):
			return nil, fmt.Errorf("a setting is named %q: use a name such as app.tenant", name)
		case !IsText(value):
			return nil, fmt.Errorf("the value of the setting %q holds a NUL byte or is not UTF-8: use plain text", name)
		case advice != "":
			return nil, fmt.Errorf("the setting %q is refused: %s", name, advice)
		case strings.HasPrefix(e.Name, "uow.") || strings.HasPrefix(e.Name, "pguow."):
			return nil, fmt.Errorf("the setting %q has a prefix that pguow keeps for itself: use another", name)
		}
		list = append(list, e)
	}
	slices.SortFunc(list, compare)
	for i := 1; i < len(list); i++ {
		if list[i-1].Name == list[i].Name {
			return nil, fmt.Errorf("the setting %q is given twice, in different case: drop one", list[i].Name)
		}
	}
	return list, list.checkLength()
}

// IsText reports whether the server can take s as text.
func IsText(s string) bool { return !strings.Contains(s, "\x00") && utf8.ValidString(s) }

// compare puts a change of user last: the new one may lack the right to make the other settings.
func compare(a, b Entry) int {
	rank := func(e Entry) int { return slices.Index([]string{"session_authorization", "role"}, e.Name) }
	return cmp.Or(rank(a)-rank(b), strings.Compare(a.Name, b.Name))
}

func (l List) checkLength() error {
	if len(l) > maxEntries {
		return fmt.Errorf("%d settings exceed the limit of %d for a unit: pack them into fewer, as JSON for one", len(l), maxEntries)
	}
	return nil
}

// Over returns l together with those of base that it does not name.
func (l List) Over(base List) (List, error) {
	if len(l) == 0 {
		return base, nil
	}
	all := slices.Concat(l, base)
	slices.SortStableFunc(all, compare)
	all = slices.CompactFunc(all, func(a, b Entry) bool { return a.Name == b.Name })
	return all, all.checkLength()
}

// Without returns the entries of l that before lacks, or has with another value.
func (l List) Without(before List) List {
	if len(before) == 0 {
		return l
	}
	return slices.DeleteFunc(slices.Clone(l), func(e Entry) bool { return slices.Contains(before, e) })
}

// AppendSteps adds the steps that make the settings.
func (l List) AppendSteps(steps []wire.Step, kind wire.Kind) []wire.Step {
	for i := range l {
		steps = append(steps, wire.Step{SQL: `SELECT set_config($1, $2, true)`, Args: []any{l[i].Name, l[i].Value}, Kind: kind, Result: &l[i]})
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
		set = append(set, wire.Step{SQL: setSQL, Args: []any{e.Name, e.Value, saved}, Kind: wire.Fence, Result: &l[i]})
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
		why = "check its name, which needs a dot if it is your own, as in app.tenant"
	case "42501":
		why = "the login may not set it, or not to that value"
	case "55P02":
		why = "a transaction cannot change it"
	}
	message := fmt.Sprintf("the server rejects the setting %q: %s", e.Name, why)
	return &pgconn.PgError{Severity: pgErr.Severity, SeverityUnlocalized: pgErr.SeverityUnlocalized, Code: pgErr.Code, Message: message}
}

var seed = maphash.MakeSeed()

// Scope returns a number that is the same for equal lists.
func (l List) Scope() (scope uint64) {
	for _, e := range l {
		scope ^= maphash.Comparable(seed, e)
	}
	return scope
}
