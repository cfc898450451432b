package outcome

import (
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pguow/pguow/internal/failure"
)

// loginRefusals is how PgBouncer and Pgpool-II word what another attempt would not change. They give it
// the code of a lost server or a full pool. They never translate their own words, and pass on the server's.
var loginRefusals = []string{
	"authentication failed", "no such user", "no such database", "login rejected", "no authentication method", "empty password",
	"username too long", "password too long", "SSL required", "unsupported startup parameter", "unsupported options startup parameter",
	"wrong password type", "no pool_hba.conf entry", "failed to authenticate", "failed authentication", "password not found",
	"does not exist", "no pg_hba.conf entry", "pg_hba.conf rejects", "is not permitted to log in", "permission denied for database",
}

// refusedLogin reports whether err is a pooler's word, on every host that answered, that the user, the password
// or the database is wrong. A pooler logs in to the server when it needs to, so that can be the answer to any first statement.
func refusedLogin(err error) (refused bool) {
	for answer := range failure.Answers(err) {
		e, ok := answer.(*pgconn.PgError)
		if !ok || e.Routine != "" {
			return false
		}
		says := func(words string) bool { return strings.Contains(e.Message, words) }
		refused = strings.HasPrefix(e.Code, "28") || e.Code == "3D000" || e.Code == "42501" ||
			(e.Code == "08P01" || e.Code == "XX000") && slices.ContainsFunc(loginRefusals, says)
		if !refused {
			return false
		}
	}
	return refused
}

// Dropped reports whether err says that a connection has ended, and another might do better.
func Dropped(err error) bool {
	return failure.Disconnected(err) && !timedOut(err) && !refusedLogin(err)
}
