package sqltext

import "strings"

// Verb is what a statement does to a savepoint.
type Verb uint8

// SAVEPOINT, RELEASE and ROLLBACK TO.
const (
	Set Verb = iota + 1
	Release
	RollBack
)

// Savepoint is a statement about one.
type Savepoint struct {
	Verb Verb
	Name string // as the server would read it
}

// ParseSavepoint reports whether sql is one such statement and nothing else.
func ParseSavepoint(sql string) (s Savepoint, ok bool) {
	rest := skipBlank(sql)
	take := func(keywords ...string) bool {
		first, after := word(rest)
		if after = skipBlank(after); !oneOf(first, keywords...) || after == "" || after[0] == ';' {
			return false // the last word is the name, however it reads
		}
		rest = after
		return true
	}
	switch {
	case take("savepoint"):
		s.Verb = Set
	case take("release"):
		s.Verb = Release
		take("savepoint")
	case take("rollback"):
		if take("work", "transaction"); !take("to") {
			return s, false
		}
		s.Verb = RollBack
		take("savepoint")
	default:
		return s, false
	}
	s.Name, rest = identifier(rest)
	for rest = skipBlank(rest); strings.HasPrefix(rest, ";"); {
		rest = skipBlank(rest[1:])
	}
	return s, s.Name != "" && rest == ""
}

// identifier reads the name that s begins with. The server lowers only ASCII, and only outside quotes.
func identifier(s string) (name, rest string) {
	if s[0] != '"' {
		name, rest = word(s)
		return strings.Map(func(r rune) rune {
			if 'A' <= r && r <= 'Z' {
				return r + 'a' - 'A'
			}
			return r
		}, name), rest
	}
	rest = skipQuoted(s, false)
	quoted := s[:len(s)-len(rest)]
	if strings.Count(quoted, `"`)%2 != 0 {
		return "", rest
	}
	return strings.ReplaceAll(quoted[1:len(quoted)-1], `""`, `"`), rest
}
