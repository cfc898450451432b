package pgserver

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
)

// RunScript runs a file of SQL a statement at a time, as psql does, and stops at the first error,
// whose line it gives. Unlike psql's, its statements share a transaction for as long as they can.
// After an error, close the connection.
func RunScript(ctx context.Context, conn *pgconn.PgConn, sql string) error {
	if strings.ContainsRune(sql, 0) {
		return errors.New("the SQL holds a NUL byte")
	}
	s := script{sender: sender{conn: conn}}
	if mentionsExtension.MatchString(sql) {
		unlock, err := s.prepareToShare(ctx)
		if err != nil {
			return err
		}
		defer unlock()
	}
	for text := newSplitter(sql); ; {
		statement, more := text.next(conn.ParameterStatus("standard_conforming_strings") == "off")
		if !more {
			break
		}
		if err := s.run(ctx, statement); err != nil {
			return err
		}
	}
	if err := s.commit(ctx); err != nil {
		return err
	}
	if conn.TxStatus() != 'I' {
		return errors.New("the SQL leaves a transaction open: end it with COMMIT")
	}
	return s.leaveDump(ctx)
}

// script is one run of RunScript.
type script struct {
	sender
	inDump bool // the statements are pg_dump's
	shares bool // extensions go to the shared schema
}

func (s *script) run(ctx context.Context, statement piece) error {
	if marker := downMarker(statement.Comments); marker != "" {
		return fmt.Errorf("line %d: this is the half of a migration that undoes it, after %q: "+
			"run migrations with their own tool, in Scenario.Setup or as the setup of uowtest.NewTemplate", statement.Line, "-- "+marker)
	}
	if err := s.followDump(ctx, statement); err != nil {
		return fmt.Errorf("line %d: %w", statement.Line, err)
	}
	if strings.HasPrefix(statement.Text, `\`) {
		return checkCommand(statement)
	}
	if s.shares {
		statement.Text = shareExtension(statement.Text)
	}
	err := s.send(ctx, statement, func(code string) bool { return s.inDump && belongsToOtherServer(statement.Text, code) })
	if s.shares {
		return explainMissingName(err)
	}
	return err
}

// checkCommand lets through the commands with which pg_dump forbids all others.
func checkCommand(statement piece) error {
	name := strings.Fields(statement.Text)[0] // An argument could hold a password.
	if (name == `\restrict` || name == `\unrestrict`) && !statement.CutsShort {
		return nil
	}
	return fmt.Errorf("line %d: %s is a command of psql, not SQL: remove it, "+
		"or run psql in Scenario.Setup or as the setup of uowtest.NewTemplate", statement.Line, name)
}

// halfMarker matches the comments that divide a migration of goose, sql-migrate or dbmate.
var halfMarker = regexp.MustCompile(`(?i)^(?:\+goose\s+|\+migrate\s+|migrate:)(up|down)\b`)

// downMarker returns the comment, if any, that puts the next statement in a Down half.
func downMarker(comments []string) (marker string) {
	for _, comment := range comments {
		switch match := halfMarker.FindStringSubmatch(comment); {
		case match == nil:
		case strings.EqualFold(match[1], "down"):
			marker = match[0]
		default:
			marker = ""
		}
	}
	return marker
}
