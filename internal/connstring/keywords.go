package connstring

import (
	"fmt"
	"regexp"
	"strings"
)

const space = " \t\n\r\v\f"

var (
	// keyword is pgx's grammar, but for the name: pgx takes anything up to an =, a whole URL too.
	keyword = regexp.MustCompile(`(?s)^([\w$.\pL-]+)[` + space + `]*=([` + space + `]*)` +
		`(?:'((?:[^'\\]|\\.)*)'|((?:[^'\\` + space + `]|\\.?)(?:[^\\` + space + `]|\\.?)*|$))[` + space + `]*`)
	escape = regexp.MustCompile(`(?s)\\(.?)`)
)

func (s *String) readKeywords() error {
	passwordEnd := 0 // how far the password may reach, if it was not quoted as it should be
	for at := 0; at < len(s.text); {
		match := keyword.FindStringSubmatch(s.text[at:])
		if match == nil {
			return s.malformed()
		}
		name, gap, inQuotes, bare := match[1], match[2], match[3], match[4]
		p := param{name, escape.ReplaceAllString(inQuotes+bare, "$1"), len(s.params) + 1, at < passwordEnd && !known(name)}
		if next, _, ok := strings.Cut(bare, "="); ok && gap != "" && swallows(match[0], name, next) {
			return fmt.Errorf("%s has no value, and would take the next keyword for one: remove it, or write %[1]s=''", name)
		}
		switch {
		case secret(name) && inQuotes != "":
			passwordEnd = max(passwordEnd, strings.LastIndexByte(s.text, '\''))
		case secret(name):
			passwordEnd = len(s.text)
		}
		s.params = append(s.params, p)
		at += len(match[0])
	}
	return nil
}

// swallows reports whether pair, which pgx reads as name with the value "next=...", is an empty keyword and
// another one, to ill effect: the login fails, the password becomes a setting, or the server is the default one.
func swallows(pair, name, next string) bool {
	if addressParams[name] {
		return known(next)
	}
	spacedOnPurpose := pair[len(name)] != '='
	return !spacedOnPurpose && (secret(next) || next == "host" || next == "port" || next == "service")
}
