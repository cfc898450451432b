package failure

import (
	"slices"
	"strings"
)

// quoting are the words of errors that can quote a query argument, a key or a DSN.
// They are looked for in the text, which outlives a %v.
var quoting = []string{
	"(SQLSTATE ", "failed to encode", "unable to encode", "error preprocessing batch", "can't scan into", "cannot parse `",
	"statement queued at ", "lockorder: ", "optimistic: ",
}

// Loggable returns err's text, unless that comes from the database or its driver.
func Loggable(err error) string {
	const withheld = "a database error, whose text may hold private values"
	for answer := range Answers(err) {
		return withheld + " (SQLSTATE " + answer.SQLState() + ")"
	}
	text := err.Error()
	if slices.ContainsFunc(quoting, func(words string) bool { return strings.Contains(text, words) }) {
		return withheld
	}
	return text
}
