package explore

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
)

const (
	rowsSQL      = `SELECT %d, sum(hashtextextended(ROW(t.*)::text, 0))::text FROM ONLY %s t`
	lastValueSQL = `SELECT %d, concat(last_value, is_called) FROM %s`

	// unnoticed keeps a read from taking predicate locks, missing rows, or waiting for an actor's table lock.
	unnoticed = `SET TRANSACTION ISOLATION LEVEL READ COMMITTED; SET LOCAL row_security = off; SET LOCAL lock_timeout = '1ms';`
)

// readContents returns a digest of what is committed under each name, whatever the order
// of its rows. If they cannot be read, each gets the digest unknown.
func readContents(ctx context.Context, conn *pgx.Conn, query string, relations map[string][]string, unknown digest) map[string]digest {
	if len(relations) == 0 {
		return nil
	}
	var names, queries []string
	for _, name := range slices.Sorted(maps.Keys(relations)) {
		for _, relation := range relations[name] {
			queries = append(queries, fmt.Sprintf(query, len(names), relation))
			names = append(names, name)
		}
	}
	// Cancelling would close the connection.
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), adminTimeout)
	defer cancel()
	results, err := conn.PgConn().Exec(ctx, unnoticed+strings.Join(queries, " UNION ALL ")+" ORDER BY 1").ReadAll()
	found := map[string]digest{}
	for i, name := range names {
		if err != nil {
			found[name] = unknown
		} else {
			found[name] = found[name].andText(string(results[len(results)-1].Rows[i][1]))
		}
	}
	return found
}

func pick(relations map[string][]string, names nameSet) map[string][]string {
	picked := map[string][]string{}
	for name := range names {
		picked[name] = relations[name]
	}
	return picked
}
