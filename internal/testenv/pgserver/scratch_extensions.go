package pgserver

import (
	"context"
	"fmt"
	"regexp"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

// An extension exists once in a database, and goes with its schema. So scratch schemas, of any
// process, keep theirs in one schema that is second on their search path. The last to go removes it.
const (
	extensionSchema       = "pguow_extensions"
	createExtensionSchema = "CREATE SCHEMA IF NOT EXISTS " + extensionSchema
	extensionLock         = "1885828463, 1" // the keys of an advisory lock
)

var scratchPath = regexp.MustCompile(`^(` + scratchPattern + `)(,` + extensionSchema + `)?$`)

// scratchSchema returns the scratch schema in which conn works, if any, and whether that shares extensions.
func scratchSchema(ctx context.Context, conn *pgconn.PgConn) (name string, shares bool, err error) {
	path, err := ask(ctx, conn, "SHOW search_path")
	if match := scratchPath.FindStringSubmatch(path); match != nil {
		return match[1], match[2] != "", nil
	}
	return "", false, err
}

// lockExtensions waits for the right to create and drop extensions. It polls, since a statement that waits
// has a snapshot, for which the holder's CREATE INDEX CONCURRENTLY would wait in turn.
func lockExtensions(ctx context.Context, conn *pgconn.PgConn) (unlock func(), err error) {
	if direct, err := isDirect(ctx, conn); !direct {
		return func() {}, err // The unlock could reach another session, and the lock would stay.
	}
	for {
		got, err := ask(ctx, conn, "SELECT pg_try_advisory_lock("+extensionLock+")")
		if err != nil {
			return nil, fmt.Errorf("waiting for another test to create its extensions: %w", err)
		}
		if got == "t" {
			break
		}
		time.Sleep(10 * time.Millisecond)
	}
	return func() {
		sql := "SELECT pg_advisory_unlock(" + extensionLock + ")"
		if conn.TxStatus() != 'I' {
			sql = "ROLLBACK; " + sql
		}
		_ = conn.Exec(ctx, sql).Close() // at worst it ends with the session
	}, nil
}

// moveExtensions empties a scratch schema that has extensions, and creates them in the shared one.
// An ordinary role may not move them with ALTER EXTENSION. The caller holds the lock.
func moveExtensions(ctx context.Context, conn *pgx.Conn, schema string) (moved bool, err error) {
	var create string
	err = conn.QueryRow(ctx, `
		SELECT coalesce(string_agg(format('CREATE EXTENSION %I SCHEMA %I VERSION %L;', extname, $2::text, extversion), '' ORDER BY e.oid), '')
		FROM pg_extension e JOIN pg_namespace n ON n.oid = extnamespace WHERE nspname = $1`,
		pgx.QueryExecModeExec, schema, extensionSchema).Scan(&create)
	if err != nil || create == "" {
		return false, err
	}
	_, err = conn.Exec(ctx, "DROP SCHEMA "+schema+" CASCADE; CREATE SCHEMA "+schema+"; "+createExtensionSchema+"; "+create)
	return err == nil, err
}

// dropUnusedExtensions removes the shared schema if no scratch schema is left, and nothing else depends on it.
func dropUnusedExtensions(ctx context.Context, conn *pgx.Conn) error {
	const unused = `EXISTS (SELECT FROM pg_namespace WHERE nspname = '` + extensionSchema + `' AND pg_has_role(nspowner, 'USAGE'))
		AND NOT EXISTS (SELECT FROM pg_namespace WHERE nspname ~ '^` + scratchPattern + `$')`
	if answer, err := ask(ctx, conn.PgConn(), "SELECT "+unused); answer != "t" {
		return err
	}
	unlock, err := lockExtensions(ctx, conn.PgConn())
	if err != nil {
		return err
	}
	defer unlock()
	_, err = conn.Exec(ctx, `DO $$ BEGIN IF `+unused+` THEN
		EXECUTE coalesce((SELECT 'DROP EXTENSION ' || string_agg(quote_ident(extname), ', ')
			FROM pg_extension WHERE extnamespace = '`+extensionSchema+`'::regnamespace), '');
		DROP SCHEMA `+extensionSchema+`;
	END IF; EXCEPTION WHEN dependent_objects_still_exist THEN END $$`)
	return err
}
