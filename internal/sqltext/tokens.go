package sqltext

import "strings"

// skipStatement returns what follows the first statement of s, from its semicolon on.
func skipStatement(s string) (rest string, opensBody bool) {
	previous := ""
	for s = skipBlank(s); s != "" && s[0] != ';'; s = skipBlank(s) {
		current, _ := word(s)
		s = skipToken(s)
		if strings.EqualFold(previous, "begin") && strings.EqualFold(current, "atomic") {
			next, _ := word(skipBlank(s))
			opensBody = !strings.EqualFold(next, "end")
		}
		previous = current
	}
	return s, opensBody
}

// skipToken drops the word, literal, quoted name or sign that s begins with.
func skipToken(s string) string {
	switch first, after := word(s); {
	case strings.EqualFold(first, "e") && strings.HasPrefix(after, "'"):
		return skipQuoted(after, true)
	case first != "":
		return after
	case s[0] == '\'' || s[0] == '"':
		return skipQuoted(s, false)
	case s[0] == '$':
		return skipDollarQuoted(s)
	}
	return s[1:]
}

func skipQuoted(s string, backslashes bool) string {
	for i := 1; i < len(s); i++ {
		switch {
		case backslashes && s[i] == '\\', s[i] == s[0] && i+1 < len(s) && s[i+1] == s[0]:
			i++
		case s[i] == s[0]:
			return s[i+1:]
		}
	}
	return ""
}

func skipDollarQuoted(s string) string {
	end := 1
	for end < len(s) && (isLetter(s[end]) || end > 1 && isDigit(s[end])) {
		end++
	}
	if end == len(s) || s[end] != '$' {
		return s[1:] // a parameter
	}
	_, rest, _ := strings.Cut(s[end+1:], s[:end+1])
	return rest
}

// skipBlank drops leading white space and comments.
func skipBlank(s string) string {
	for s != "" {
		switch {
		case s[0] == ' ' || '\t' <= s[0] && s[0] <= '\r':
			s = s[1:]
		case strings.HasPrefix(s, "--"):
			end := strings.IndexAny(s, "\r\n")
			if end < 0 {
				return ""
			}
			s = s[end:]
		case strings.HasPrefix(s, "/*"):
			s = skipComment(s)
		default:
			return s
		}
	}
	return s
}

func skipComment(s string) string {
	for depth := 0; s != ""; {
		switch {
		case strings.HasPrefix(s, "/*"):
			depth, s = depth+1, s[2:]
		case strings.HasPrefix(s, "*/"):
			if depth, s = depth-1, s[2:]; depth == 0 {
				return s
			}
		default:
			s = s[1:]
		}
	}
	return s
}

func word(s string) (first, rest string) {
	end := 0
	for end < len(s) && (isLetter(s[end]) || end > 0 && (isDigit(s[end]) || s[end] == '$')) {
		end++
	}
	return s[:end], s[end:]
}

func oneOf(word string, keywords ...string) bool {
	for _, keyword := range keywords {
		if len(word) == len(keyword) && strings.EqualFold(word, keyword) {
			return true
		}
	}
	return false
}

func isLetter(c byte) bool { return 'a' <= c|0x20 && c|0x20 <= 'z' || c == '_' || c >= 0x80 }
func isDigit(c byte) bool  { return '0' <= c && c <= '9' }
