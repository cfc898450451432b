// Package setting makes the steps that begin a transaction and put its server settings in force.
// Every setting is local to the transaction.
package setting

import (
	"cmp"
	"fmt"
	"hash/maphash"
	"slices"
	"strings"
	"unicode/utf8"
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
	"application_name":                    "it holds the unit's Name, and is shown to others: use a setting of your own, such as app.user",
	"session_authorization":               "it would drop the role of an outer unit: use role",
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
		e := Entry{fold(name), value}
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

// fold lowers a name as the server does, which leaves all but ASCII alone.
func fold(name string) string {
	return strings.Map(func(r rune) rune {
		if 'A' <= r && r <= 'Z' {
			return r + 'a' - 'A'
		}
		return r
	}, name)
}

// compare puts the role last: it may lack the right to make the other settings.
func compare(a, b Entry) int {
	rank := func(e Entry) int { return slices.Index([]string{"role"}, e.Name) }
	return cmp.Or(rank(a)-rank(b), strings.Compare(a.Name, b.Name))
}

func (l List) checkLength() error {
	if len(l) > maxEntries {
		return fmt.Errorf("%d settings exceed the limit of %d for a unit: pack them into fewer, as JSON for one", len(l), maxEntries)
	}
	return nil
}

// over returns l together with those of base that it does not name.
func (l List) over(base List) List {
	if len(l) == 0 {
		return base
	}
	if len(base) == 0 {
		return l
	}
	all := slices.Concat(l, base)
	slices.SortStableFunc(all, compare)
	return slices.CompactFunc(all, func(a, b Entry) bool { return a.Name == b.Name })
}

// Merge returns the settings that a unit makes: own, over those of given that are news. given comes
// from the unit's context, and inherited is the seen of the unit around it. So an inner unit with the
// same context keeps what the outer one has put over it.
func Merge(own, given, inherited List) (seen, all List, err error) {
	all = own.over(given.without(inherited))
	return given.over(inherited), all, all.checkLength()
}

// without returns the entries of l that before lacks, or has with another value.
func (l List) without(before List) List {
	if len(before) == 0 {
		return l
	}
	return slices.DeleteFunc(slices.Clone(l), func(e Entry) bool { return slices.Contains(before, e) })
}

var seed = maphash.MakeSeed()

// Scope returns a number that is the same for equal lists.
func (l List) Scope() (scope uint64) {
	for _, e := range l {
		scope ^= maphash.Comparable(seed, e)
	}
	return scope
}
