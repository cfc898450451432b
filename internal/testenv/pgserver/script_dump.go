package pgserver

import (
	"context"
	"errors"
	"slices"
)

// What pg_dump writes around and before its statements.
const (
	dumpBegins      = "PostgreSQL database dump"
	dumpEnds        = "PostgreSQL database dump complete"
	dumpEmptiesPath = "SELECT pg_catalog.set_config('search_path', '', false)"
)

// followDump notes where the output of pg_dump begins and ends. Some tools strip its comments.
func (s *script) followDump(ctx context.Context, next piece) error {
	if slices.Contains(next.Comments, dumpEnds) {
		if err := s.leaveDump(ctx); err != nil {
			return err
		}
	}
	s.inDump = s.inDump || slices.Contains(next.Comments, dumpBegins) || next.Text == dumpEmptiesPath
	if next.Text != dumpEmptiesPath {
		return nil
	}
	schema, _, err := scratchSchema(ctx, s.conn)
	if schema != "" {
		return errors.New("the output of pg_dump names its schemas, and would write outside the one that this test has: " +
			"give the role CREATEDB, or use the throwaway server")
	}
	return err
}

// leaveDump brings back the search path, so that what follows a dump can name tables as usual.
func (s *script) leaveDump(ctx context.Context) error {
	if !s.inDump {
		return nil
	}
	s.inDump = false
	return s.exec(ctx, `SELECT pg_catalog.set_config('search_path', NULL, false) WHERE pg_catalog.current_setting('search_path') = ''`)
}

// belongsToOtherServer reports whether a dump's statement failed only because this server has other
// roles, privileges or settings than the one it came from. psql goes on after those too.
func belongsToOtherServer(sql, code string) bool {
	if code == duplicateSchema {
		return begins(sql, "create schema public") // from pg_dump --schema=public
	}
	if code != undefinedObject && code != insufficientPrivilege {
		return false
	}
	return begins(sql, "grant", "revoke", "alter default privileges", "comment on extension", "set transaction_timeout") ||
		begins(sql, "alter") && hasWords(sql, "owner to")
}
