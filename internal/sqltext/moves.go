package sqltext

import (
	"regexp"
	"strings"
)

var setsByFunction = regexp.MustCompile(`(?i)set_config\s*\(\s*(\$\d|@|'(search_path|role|session_authorization)')`)

// MovesNames reports whether sql may, by its own words, change the search path or the role,
// and so what the name of a table stands for.
func MovesNames(sql string) bool {
	if (strings.Contains(sql, "set_config") || strings.Contains(sql, "SET_CONFIG")) && setsByFunction.MatchString(sql) {
		return true
	}
	for statement := range split(sql) {
		verb, rest := keyword(statement)
		if !oneOf(verb, "set", "reset") {
			continue
		}
		name := "local"
		for oneOf(name, "local", "session") {
			name, rest = word(strings.TrimPrefix(skipBlank(rest), `"`))
		}
		if oneOf(name, "search_path", "schema", "role", "authorization", "all") && !strings.HasPrefix(rest, ".") {
			return true
		}
	}
	return false
}
