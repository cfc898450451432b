package connstring

import (
	"errors"
	"fmt"
	"regexp"
	"strings"
	"unicode"
)

var (
	urlScheme = regexp.MustCompile(`^(?i:postgres(?:ql)?)://`)
	// otherScheme has a colon only after a known word: in "app:pass://word@host" the rest is the password.
	otherScheme = regexp.MustCompile(`^(?i:(?:jdbc|r2dbc):[\w+.:-]*|[a-z][\w+.-]*)://|^(?i:jdbc|r2dbc|pgsql|dbi|odbc):`)
	command     = regexp.MustCompile(`^([\w $-]+?:?)\s+["']?(?i:postgres(?:ql)?)://`)

	assignment   = regexp.MustCompile(`^(?:(?i:export|set)\s+)?([A-Za-z_]\w*)\s*=\s*`)
	variableName = regexp.MustCompile(`(?i)(url|uri|dsn|conn(ection)?_?str(ing)?)$`)
	quoted       = regexp.MustCompile("(?s)^(?:\"(.*?)\"|'(.*?)'|`(.*?)`|“(.*?)”|‘(.*?)’);?(?:\\s+#[^\"'\n]*)?$")
)

// unwrap takes off white space, a byte order mark, quotes and NAME=, in any order.
func unwrap(text string) (string, error) {
	if strings.TrimSpace(text) == "" {
		return "", nil
	}
	for {
		text = strings.TrimLeftFunc(text, invisible)
		trimmed := strings.TrimRightFunc(text, invisible)
		if inside := quoted.FindStringSubmatch(trimmed); inside != nil {
			text = strings.Join(inside[1:], "")
			continue
		}
		if value, ok := cutAssignment(text); ok {
			text = value
			continue
		}
		if scheme := urlScheme.FindString(trimmed); scheme != "" {
			return strings.ToLower(scheme) + trimmed[len(scheme):], nil
		}
		if prefix := otherScheme.FindString(text); prefix != "" {
			return "", fmt.Errorf("it begins with %q: write postgres://user:password@host:5432/database", prefix)
		}
		if before := command.FindStringSubmatch(text); before != nil {
			return "", fmt.Errorf("it begins with %q: give the URL alone", before[1])
		}
		if text == "" {
			return "", errors.New("it has only quotes or a variable's name: write postgres://user:password@host:5432/database")
		}
		return text, nil // The last keyword's value may end in an escaped space.
	}
}

func invisible(r rune) bool { return unicode.IsSpace(r) || unicode.Is(unicode.Cf, r) }

func cutAssignment(text string) (value string, ok bool) {
	match := assignment.FindStringSubmatch(text)
	if match == nil || known(match[1]) {
		return "", false
	}
	value = text[len(match[0]):]
	bare := strings.TrimLeft(value, `"'`)
	next, _, keywords := strings.Cut(bare, "=")
	return value, variableName.MatchString(match[1]) || keywords && driverParams[next] ||
		urlScheme.MatchString(bare) || otherScheme.MatchString(bare)
}
