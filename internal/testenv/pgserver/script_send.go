package pgserver

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pguow/pguow/internal/failure"
)

// curedByCommit lists the errors that a statement may owe to the transaction around it.
var curedByCommit = []string{
	"25001", // CREATE INDEX CONCURRENTLY, VACUUM
	"2D000", // a procedure commits
	"53200", // the table of locks is full
	"55006", // ALTER TABLE while checks are deferred
	"55P04", // an enum value is too new
}

// sender sends a script's statements. Those outside the script's own transactions share one of
// the sender's, since a Schema may rely on that for deferred constraints or SET LOCAL. Once the server
// refuses a statement there, the script is one for psql: that statement and the rest commit one by one.
type sender struct {
	conn        *pgconn.PgConn
	oneByOne    bool
	saved       bool // the sender's transaction has a savepoint
	local       bool // it has something that a commit would end
	first, last int  // the lines of the statements in the sender's transaction; zero if none is open
}

// send runs a statement. Outside the script's own transactions, it drops an error whose code is harmless.
func (s *sender) send(ctx context.Context, statement piece, harmless func(code string) bool) error {
	if !s.controls(ctx, statement.Text) && !s.oneByOne && (s.first != 0 || s.conn.TxStatus() == 'I') {
		if done, err := s.sendShared(ctx, statement, harmless); done || err != nil {
			return err
		}
		s.oneByOne = true
	}
	if s.first != 0 && begins(statement.Text, "begin", "start") && s.cannotCommit(ctx) {
		s.first = 0 // The script's transaction takes over, as it does within one message.
	}
	if err := s.commit(ctx); err != nil {
		return err
	}
	err := s.sendAfter(ctx, "", statement)
	if s.conn.TxStatus() == 'I' && harmless(failure.Code(err)) {
		return nil
	}
	return err
}

const endsTransaction = `(commit|rollback)(\s+and\s+chain)?\s*;`

var codeCommits = regexp.MustCompile(`(?i)\b` + endsTransaction)

// controls reports whether sql begins or ends a transaction, or runs code that seems to. To try
// such code first in the sender's transaction would use up values of sequences.
func (s *sender) controls(ctx context.Context, sql string) bool {
	if begins(sql, "do") {
		return codeCommits.MatchString(sql)
	}
	if begins(sql, "call") {
		// If this fails, so will the statement.
		found, _ := ask(ctx, s.conn, `SELECT EXISTS (SELECT FROM pg_catalog.pg_proc WHERE prokind = 'p' AND prosrc ~* $$\m`+endsTransaction+`$$)`)
		return found == "t"
	}
	return begins(sql, "begin", "start", "commit", "end", "rollback", "abort", "savepoint", "release", "prepare transaction")
}

// sendShared runs a statement in the sender's transaction, or leaves that as it was and reports not done.
func (s *sender) sendShared(ctx context.Context, statement piece, harmless func(code string) bool) (done bool, err error) {
	before, undo := "SAVEPOINT pguow_script; ", "ROLLBACK TO pguow_script"
	if s.saved {
		before = "RELEASE pguow_script; " + before
	}
	if s.saved = s.first != 0; !s.saved { // A savepoint would rule out SET TRANSACTION.
		s.first, s.local, before, undo = statement.Line, false, "BEGIN; ", "ROLLBACK AND CHAIN"
	}
	err = s.sendAfter(ctx, before, statement)
	code := failure.Code(err)
	if !slices.Contains(curedByCommit, code) && !harmless(code) {
		s.last, s.local = statement.Line, s.local || endsWithTransaction(statement.Text)
		return true, err
	}
	return harmless(code), s.exec(ctx, undo)
}

func endsWithTransaction(sql string) bool {
	return begins(sql, "set local", "set constraints", "declare") || begins(sql, "create") && hasWords(sql, "on commit") ||
		begins(sql, "select") && hasWords(sql, "set_config") && hasWords(sql, "true )")
}

// cannotCommit reports whether the script relies on the sender's transaction to go on.
func (s *sender) cannotCommit(ctx context.Context) bool {
	if s.local {
		return true
	}
	err := s.exec(ctx, "SAVEPOINT pguow_trial; SET CONSTRAINTS ALL IMMEDIATE")
	return s.exec(ctx, "ROLLBACK TO pguow_trial; RELEASE pguow_trial") == nil && err != nil
}

// commit ends the sender's transaction, if one is open.
func (s *sender) commit(ctx context.Context) error {
	first := s.first
	if first == 0 {
		return nil
	}
	s.first = 0
	if err := s.exec(ctx, "COMMIT"); err != nil {
		return fmt.Errorf("committing lines %d to %d: %w", first, max(first, s.last), err)
	}
	return nil
}

// sendAfter sends a statement in one message with the SQL that goes before it. Its error has the line.
func (s *sender) sendAfter(ctx context.Context, before string, statement piece) (err error) {
	if statement.CopiesIn {
		_, err = s.conn.CopyFrom(ctx, strings.NewReader(statement.Rows), before+statement.Text)
	} else {
		err = s.exec(ctx, before+statement.Text)
	}
	if err == nil {
		return nil
	}
	line := statement.Line
	if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok {
		text := []rune(statement.Text)
		offset := min(max(int(pgErr.Position)-1-len(before), 0), len(text))
		line += strings.Count(string(text[:offset]), "\n")
		if statement.CopiesIn && pgErr.Where != "" {
			err = fmt.Errorf("%w, in %s", err, pgErr.Where)
		}
	}
	return fmt.Errorf("line %d: %w", line, err)
}

func (s *sender) exec(ctx context.Context, sql string) error { return s.conn.Exec(ctx, sql).Close() }
