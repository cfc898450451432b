// Package sqltext tells what kind of statement a string of SQL is, without parsing it.
package sqltext

import (
	"iter"
	"strconv"
	"strings"
)

// Kind says how a string of SQL may be sent.
type Kind uint8

const (
	// Plain is one query or change of rows, which may share a pipeline with others.
	Plain Kind = iota
	// Solo needs a round trip of its own: it is several statements, which cannot be
	// prepared, or one that may change what later statements mean, such as CREATE or SET.
	Solo
	// Control begins or ends a transaction or savepoint in one of its statements.
	Control
)

// Classify returns the kind of sql, which may also be the name of a prepared statement.
func Classify(sql string) Kind {
	kind, statements := Solo, 0
	for statement := range split(sql) {
		switch first, after := keyword(statement); {
		case oneOf(first, "select", "insert", "update", "delete", "with", "merge", "values", "table", "notify") || statement[0] == '(':
			kind = Plain
		case controls(first, skipBlank(after)):
			return Control
		}
		statements++
	}
	if statements != 1 {
		return Solo
	}
	return kind
}

// controls reads on past the first word: "end session" can only be a prepared statement's name.
func controls(first, after string) bool {
	second, _ := keyword(after)
	alone := after == "" || after[0] == ';'
	switch {
	case oneOf(first, "begin"):
		return alone || oneOf(second, "work", "transaction", "isolation", "read", "not", "deferrable")
	case oneOf(first, "commit", "end", "rollback", "abort"):
		return alone || oneOf(second, "work", "transaction", "and", "to", "prepared")
	case oneOf(first, "start", "prepare"):
		return oneOf(second, "transaction")
	}
	return oneOf(first, "savepoint", "release") && !alone
}

// TakesNoSnapshot reports whether the first statement of sql, and whether all of them, run without
// a snapshot. One that is taken before them changes what they mean, or makes them fail.
func TakesNoSnapshot(sql string) (first, all bool) {
	for statement := range split(sql) {
		if word, _ := keyword(statement); !oneOf(word, "lock", "set", "reset", "show", "listen", "unlisten", "savepoint") {
			return first, false
		}
		first = true
	}
	return first, first
}

// OnlyReads reports whether sql is a query that locks no row. What its functions do is not known.
func OnlyReads(sql string) bool {
	if first, _ := keyword(skipBlank(sql)); !oneOf(first, "select", "with", "values", "table", "show", "set") {
		return false
	}
	for s := skipBlank(sql); s != ""; s = skipBlank(skipToken(s)) {
		if current, _ := word(s); oneOf(current, "insert", "update", "delete", "merge", "share") {
			return false
		}
	}
	return true
}

// Parameters returns the greatest n of a $n in sql.
func Parameters(sql string) (greatest int) {
	for s := skipBlank(sql); s != ""; s = skipBlank(skipToken(s)) {
		if number, is := strings.CutPrefix(s, "$"); is {
			n, _ := strconv.Atoi(number[:len(number)-len(strings.TrimLeft(number, "0123456789"))])
			greatest = max(greatest, n)
		}
	}
	return greatest
}

// split yields sql from the start of each of its statements.
func split(sql string) iter.Seq[string] {
	return func(yield func(string) bool) {
		inBody := false // between BEGIN ATOMIC and its END
		for rest := skipBlank(sql); rest != ""; rest = skipBlank(rest) {
			if rest[0] == ';' {
				rest = rest[1:]
				continue
			}
			first, _ := word(rest)
			if inBody {
				inBody = !oneOf(first, "end")
			} else if !yield(rest) {
				return
			}
			if !strings.Contains(rest, ";") {
				return
			}
			var opensBody bool
			rest, opensBody = skipStatement(rest)
			inBody = inBody || opensBody && oneOf(first, "create")
		}
	}
}

// keyword is word, but not for the start of a name such as "release-hold" or "update.stock".
func keyword(s string) (first, rest string) {
	first, rest = word(s)
	if rest != "" && !strings.ContainsRune(`;,("'*$`, rune(rest[0])) && skipBlank(rest) == rest {
		return "", s
	}
	return first, rest
}
