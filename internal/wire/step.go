// Package wire sends steps to the server in as few round trips as it can, interrupts them, and
// says how far they got and which one failed. It knows nothing of units.
package wire

import (
	"context"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/callsite"
	"github.com/pguow/pguow/internal/failure"
)

// Step is one statement of a round trip.
type Step struct {
	SQL    string
	Args   []any
	Kind   Kind
	Site   callsite.Site // where the user queued it; zero for ours
	Result Result        // nil if only its error matters
	Tag    *string       // nil for the connection's

	encloses bool
}

// Result reads the answer to a step, and words its failure.
type Result interface {
	Read(pgx.BatchResults) error
	Explain(error) error
}

// Kind says how a step may travel.
//
// pgx prepares and encodes all statements of a batch before it runs the first. Preparing one looks up
// its tables and waits for their locks, so it must not happen before the settings that govern it are
// in force. Where all are prepared already, which is usual, nothing holds a batch apart.
type Kind uint8

const (
	// Statement may name tables.
	Statement Kind = iota
	// Direct is a Statement whose answer the caller reads. Such steps come last.
	Direct
	// Solo takes a round trip of its own.
	Solo

	// Control names no table, so it can be prepared at any time. So can the kinds below.
	Control
	// Setting is part of the opening of a transaction. A later step that is not prepared yet is
	// prepared in a scratch transaction with the same settings.
	Setting
	// Fence has run before any later step is prepared, or fails to be encoded.
	Fence
	// Savepoint is a Fence that has also run before the server can find a syntax error in a later step.
	Savepoint
)

// IsControl reports whether s names no table.
func (s Step) IsControl() bool { return s.Kind >= Control }

func (s Step) isUsers() bool { return s.Site != 0 || s.Kind == Direct }

// rewrite applies a QueryRewriter, such as NamedArgs, as pgx would. Only then is the text known.
func (s *Step) rewrite(ctx context.Context, conn *pgx.Conn) error {
	var rewriter pgx.QueryRewriter
	args := s.Args
	for ; len(args) > 0; args = args[1:] {
		next, ok := args[0].(pgx.QueryRewriter)
		if !ok {
			break
		}
		rewriter = next
	}
	if rewriter == nil {
		return nil
	}
	sql, args, err := rewriter.RewriteQuery(ctx, conn, s.SQL, args)
	if err != nil {
		return fmt.Errorf("rewrite query failed: %w", err)
	}
	s.SQL, s.Args = sql, args
	return nil
}

func (s Step) read(results pgx.BatchResults) error {
	if s.Result != nil {
		return s.Result.Read(results)
	}
	_, err := results.Exec()
	return err
}

// Explain returns err as the failure of s.
func (s Step) Explain(err error) error {
	switch {
	case s.Result != nil:
		return s.Result.Explain(err)
	case s.Site != 0:
		return failure.InStatement(s.SQL, fmt.Errorf("statement queued at %v, `%.200s`: %w", s.Site, strings.Join(strings.Fields(s.untagged()), " "), err))
	}
	return err
}
