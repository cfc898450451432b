package pgserver

import (
	"regexp"
	"strings"
)

const whiteSpace = " \t\n\v\f\r"

var dollarQuote = regexp.MustCompile(`^\$([A-Za-z_[:^ascii:]][\w[:^ascii:]]*)?\$`)

// cutToken returns the first word, literal, quoted name or sign of s, which is empty at the end.
// Backslashes says whether they escape in plain strings.
func cutToken(s string, backslashes bool) (token, rest string) {
	switch s = skipBlank(s); {
	case s == "":
	case strings.HasPrefix(s, "e'"), strings.HasPrefix(s, "E'"):
		rest = skipString(s[1:], true)
	case s[0] == '\'':
		rest = skipString(s, backslashes)
	case s[0] == '"':
		_, rest, _ = strings.Cut(s[1:], `"`) // A doubled quote reads as two names, which does no harm.
	case s[0] == '$' && dollarQuote.MatchString(s):
		quote := dollarQuote.FindString(s)
		_, rest, _ = strings.Cut(s[len(quote):], quote)
	case isLetter(rune(s[0])):
		rest = strings.TrimLeftFunc(s, func(r rune) bool { return isLetter(r) || r == '$' || '0' <= r && r <= '9' })
	default:
		rest = s[1:]
	}
	return s[:len(s)-len(rest)], rest
}

func isLetter(r rune) bool { return 'a' <= r|0x20 && r|0x20 <= 'z' || r == '_' || r >= 0x80 }

// skipString also passes the parts that continue a string in later lines.
func skipString(s string, backslashes bool) string {
	for i := 1; i < len(s); i++ {
		if backslashes && s[i] == '\\' {
			i++
		} else if s[i] == '\'' {
			next := skipBlank(s[i+1:])
			gap := s[i+1 : len(s)-len(next)]
			if !strings.HasPrefix(next, "'") || gap != "" && !strings.ContainsAny(gap, "\r\n") {
				return s[i+1:]
			}
			i += len(gap) + 1
		}
	}
	return ""
}

// skipBlank drops leading white space and comments.
func skipBlank(s string) string {
	for found := true; found; {
		s, found = skipComment(strings.TrimLeft(s, whiteSpace))
	}
	return s
}

// skipComment drops the comment that s begins with. One that is never closed is left for the server to refuse.
func skipComment(s string) (rest string, found bool) {
	if strings.HasPrefix(s, "--") {
		return strings.TrimLeftFunc(s, func(r rune) bool { return r != '\r' && r != '\n' }), true
	}
	if !strings.HasPrefix(s, "/*") {
		return s, false
	}
	for i, depth := 0, 0; i+1 < len(s); i++ {
		switch s[i : i+2] {
		case "/*":
			i, depth = i+1, depth+1
		case "*/":
			if i, depth = i+1, depth-1; depth == 0 {
				return s[i+1:], true
			}
		}
	}
	return s, false
}

// cutWords returns what follows the keywords, given with spaces between, if sql begins with them.
func cutWords(sql, keywords string) (rest string, found bool) {
	for want := range strings.FieldsSeq(keywords) {
		var got string
		if got, sql = cutToken(sql, false); !strings.EqualFold(got, want) {
			return "", false
		}
	}
	return sql, true
}

// begins reports whether sql begins with one of the choices of keywords.
func begins(sql string, choices ...string) bool {
	for _, keywords := range choices {
		if _, found := cutWords(sql, keywords); found {
			return true
		}
	}
	return false
}

// hasWords reports whether the keywords stand together in sql, outside quotes and comments.
func hasWords(sql, keywords string) bool {
	for sql != "" && !begins(sql, keywords) {
		_, sql = cutToken(sql, false)
	}
	return sql != ""
}
