package locks

import (
	"cmp"
	"errors"
	"fmt"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"unique"

	"github.com/pguow/pguow/internal/sqlcache"
)

// By returns t with its rows named by other columns, whose values have the type key.
func (t *Table) By(columns []string, key reflect.Type) *Table {
	if t.err != nil {
		return t
	}
	by := *t
	by.match, by.by, by.encoders, by.structKey = slices.Clone(columns), !slices.Equal(columns, t.columns), nil, false
	if err := cmp.Or(by.checkColumns(), by.bindKey(key)); err != nil {
		by.err = fmt.Errorf("lockorder: table %q: By: %w", t, err)
	}
	return by.identified()
}

// Where returns t without the rows that fail condition.
func (t *Table) Where(condition string) *Table {
	if t.err != nil {
		return t
	}
	narrowed := *t
	if narrowed.where != "" {
		narrowed.where += " AND "
	}
	narrowed.where += "(" + condition + "\n)" // it may end in a comment
	if err := checkCondition(condition); err != nil {
		narrowed.err = fmt.Errorf("lockorder: table %q: Where: %w", t, err)
	}
	return narrowed.identified()
}

// identified completes a table whose lookup is new.
func (t Table) identified() *Table {
	name := t.schema + "\x00" + t.name
	if t.match == nil { // advisory, which no table's name can equal
		name = ""
	}
	t.whole = unique.Make(name)
	t.lookup = unique.Make(name + "\x00" + t.where + "\x00" + strings.Join(t.match, "\x00"))
	t.statements = new(sqlcache.Cache[shape])
	return &t
}

var (
	comment     = `--[^\n]*|/\*.*?\*/`
	quotedText  = regexp.MustCompile(`(?s)\b[eE]'(?:[^'\\]|\\.|'')*'|'[^']*'|"[^"]*"|\B\$(?:[a-zA-Z_]\w*)?\$.*?\$\w*\$|` + comment)
	onlyComment = regexp.MustCompile(`(?s)^(?:\s|` + comment + `)*$`)
	placeholder = regexp.MustCompile(`\B\$\d`)
)

// checkCondition refuses text that would change the meaning of the statement around it.
func checkCondition(condition string) error {
	code := quotedText.ReplaceAllString(condition, " ")
	depth := 0
	for i := 0; i < len(code) && depth >= 0; i++ {
		depth += strings.Count(code[i:i+1], "(") - strings.Count(code[i:i+1], ")")
	}
	switch {
	case strings.TrimSpace(code) == "" && onlyComment.MatchString(condition):
		return errors.New(`the condition is empty: write one, such as "deleted_at IS NULL"`)
	case placeholder.MatchString(code):
		return errors.New("the condition has a parameter: write constant SQL, and pass values as keys through By")
	case depth != 0 || strings.ContainsAny(code, `;'"`) || strings.Contains(condition, "\x00"):
		return errors.New("the condition is not one expression: look for a semicolon, a NUL byte, or an unmatched quote or parenthesis")
	}
	return nil
}

// HasBy reports whether rows are named by other columns than the key.
func (t *Table) HasBy() bool { return t.by }

// Condition returns " AND " and the condition of Where, or nothing.
func (t *Table) Condition() string {
	if t.where == "" {
		return ""
	}
	return " AND " + t.where
}

// Narrowing returns the condition of Where for a message, after a space, or nothing.
func (t *Table) Narrowing() string {
	if t.where == "" {
		return ""
	}
	return " where " + strings.ReplaceAll(t.where, "\n)", ")")
}

// Alias returns what a statement calls the table. A condition may use the table's own name.
func (t *Table) Alias() string {
	if t.where == "" {
		return "t"
	}
	return Quote(t.name)
}
