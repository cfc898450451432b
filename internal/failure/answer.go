package failure

import (
	"iter"

	"github.com/jackc/pgx/v5/pgconn"
)

// Answer is a server's error, as any driver gives it.
type Answer interface{ SQLState() string }

// Answers yields each server error in err's tree. errors.As would stop at the first of a join.
func Answers(err error) iter.Seq[Answer] {
	return func(yield func(Answer) bool) { walk(err, yield) }
}

func walk(err error, yield func(Answer) bool) bool {
	if answer, ok := err.(Answer); ok && !yield(answer) {
		return false
	}
	switch e := err.(type) { //nolint:errorlint // one node of the walk
	case interface{ Unwrap() error }:
		return walk(e.Unwrap(), yield)
	case interface{ Unwrap() []error }:
		for _, joined := range e.Unwrap() {
			if !walk(joined, yield) {
				return false
			}
		}
	}
	return true
}

// where gives the error's context field, if its driver shows it.
func where(answer Answer) string {
	switch e := answer.(type) {
	case *pgconn.PgError:
		return e.Where
	case interface{ Get(field byte) string }: // lib/pq
		return e.Get('W')
	}
	return ""
}
