package inquiry

import (
	"context"
	"regexp"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/outcome"
	"github.com/pguow/pguow/internal/wire"
)

// These look for the effects of a commit that the server's record of transactions does not cover.
const (
	// A foreign server commits before ours does, and so does a Citus worker that alone has written.
	writesElsewhereSQL = `SELECT EXISTS (SELECT FROM pg_foreign_table WHERE pg_relation_is_updatable(ftrelid, false) <> 0)
		OR EXISTS (SELECT FROM pg_extension WHERE extname = 'citus')`
	// The list of locks is dear, and is read only in a database that has a foreign table.
	localSQL = `SELECT WHERE CASE WHEN NOT EXISTS (SELECT FROM pg_foreign_table) THEN true ELSE NOT EXISTS (
		SELECT FROM pg_lock_status() JOIN pg_foreign_table ON ftrelid = relation WHERE pid = pg_backend_pid() AND mode = 'RowExclusiveLock') END`
	// Whether a query can notify without saying so. It fires no trigger. Ids from 16384 are the user's objects.
	notifiesSQL = `SELECT EXISTS (SELECT FROM pg_proc WHERE oid >= 16384 AND prorettype NOT IN ('trigger'::regtype, 'event_trigger'::regtype)
			AND concat(prosrc, pg_get_function_sqlbody(oid)) ~* '[[:<:]](pg_)?notify[[:>:]]')
		OR EXISTS (SELECT FROM pg_rewrite WHERE oid >= 16384 AND ev_type = '1' AND pg_get_ruledef(oid) LIKE '%pg_notify%')`
)

// Local is true once its step has found that the transaction has written to no foreign table.
type Local bool

// Step returns that step.
func (l *Local) Step() wire.Step { return wire.Step{SQL: localSQL, Kind: wire.Control, Result: l} }

// Read implements [wire.Result].
func (l *Local) Read(results pgx.BatchResults) error {
	tag, err := results.Exec()
	*l = tag.RowsAffected() == 1
	return err
}

// Explain implements [wire.Result].
func (*Local) Explain(err error) error { return err }

// EXECUTE hides the words of its statement.
var notify = regexp.MustCompile(`(?i)\b(pg_notify|notify|execute)\b`)

// MayNotify reports whether sql may send a notification by its own words.
func MayNotify(sql string) bool {
	lower := strings.ToLower(sql)
	return (strings.Contains(lower, "notify") || strings.Contains(lower, "execute")) && notify.MatchString(sql)
}

// ResolveReadOnly is Resolve for a read-only transaction, which has no record, and no effect but its
// notifications. mayNotify is what its statements have shown.
func (id Identity) ResolveReadOnly(ctx context.Context, pool *pgxpool.Pool, mayNotify bool) (f outcome.Finding, err error) {
	if id.onStandby || mayNotify {
		return outcome.Finding{Elsewhere: !id.onStandby}, nil // a standby refuses to notify
	}
	err = ask(ctx, pool, func(error) bool { return true }, func(ctx context.Context, conn *pgx.Conn, _ error) error {
		return conn.QueryRow(ctx, notifiesSQL).Scan(&f.Elsewhere)
	})
	return f, err
}
