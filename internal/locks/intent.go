package locks

import (
	"context"

	"github.com/jackc/pgx/v5"
)

// Intent is a first argument that announces the row locks which its statement
// takes. A unit of work applies its ordering rule to them; to plain pgx it is a
// QueryRewriter that changes nothing, so it passes through any wrapper of either.
type Intent struct {
	Request Request // zero for a statement that takes none
	// Outside, if set, refuses the statement on a connection that is in no transaction.
	Outside error

	// Reached and InTransaction say what the statement found just before it was sent.
	// A unit whose BEGIN travels with the statement sets InTransaction beforehand.
	Reached, InTransaction bool
}

// Locks reports whether the statement takes any.
func (in *Intent) Locks() bool { return in.Request.table != nil }

// RewriteQuery implements [pgx.QueryRewriter]. It may be called more than once.
func (in *Intent) RewriteQuery(_ context.Context, conn *pgx.Conn, sql string, args []any) (string, []any, error) {
	in.Reached = true
	in.InTransaction = in.InTransaction || conn.PgConn().TxStatus() != 'I'
	if in.Outside != nil && !in.InTransaction {
		return "", nil, in.Outside
	}
	return sql, args, nil
}
