package sqlcache

import (
	"crypto/rand"
	"sync"

	"github.com/pguow/pguow/internal/failure"
)

// revisions has a comment for each table that has outdated a statement. It goes by the bare name,
// so that it does not grow with the number of schemas.
var revisions sync.Map

// Revision returns what must end a statement that returns columns of the table.
//
// A prepared statement fails for good once the types of its result change. pgx prepares it again,
// but PgBouncer answers that with the one it has for the same text. Only another text gets past it.
func Revision(table string) string {
	comment, _ := revisions.Load(table)
	text, _ := comment.(string)
	return text
}

// Revise gives the table a revision that no process has used, if err says that a statement is outdated.
func Revise(table string, err error) {
	if pgErr := failure.Server(err); pgErr != nil && pgErr.Code == "0A000" && pgErr.Routine == "RevalidateCachedQuery" {
		revisions.Store(table, " /* "+rand.Text()[:10]+" */")
	}
}
