package locks

import (
	"context"
	"errors"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/citus"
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
	Server                 *citus.Server // likewise
	Held                   bool          // a unit has taken the locks, and then refused the statement with ErrSpread

	// What Spread knew of the table. Another call may have learned more by the time of Review.
	spread    citus.Table
	onWorkers bool
}

// ErrSpread refuses a statement, unsent, because Citus cannot take its locks in one.
var ErrSpread = errors.New("the rows are spread over several servers")

// Spread reports whether that goes for in's statement on in.Server. A write of one row needs no lock of its own.
func (in *Intent) Spread() bool {
	r := in.Request
	in.spread, in.onWorkers = in.Server.Table(r.table.name)
	return in.onWorkers && (len(r.keys) > 1 || r.mode == Share && !r.table.routes(in.spread))
}

// Locks reports whether the statement takes any.
func (in *Intent) Locks() bool { return in.Request.table != nil }

// RewriteQuery implements [pgx.QueryRewriter]. It may be called more than once.
func (in *Intent) RewriteQuery(ctx context.Context, conn *pgx.Conn, sql string, args []any) (string, []any, error) {
	in.Reached = true
	in.InTransaction = in.InTransaction || conn.PgConn().TxStatus() != 'I'
	if in.Outside != nil && !in.InTransaction {
		return "", nil, in.Outside
	}
	if in.Server != nil || !in.Locks() {
		return sql, args, nil
	}
	in.Server = citus.Of(conn)
	if err := in.Server.Learn(ctx, conn); err != nil {
		in.Reached = false
		return "", nil, err
	}
	if in.Spread() {
		return "", nil, ErrSpread
	}
	return sql, args, nil
}

// Review is [citus.Server.Review] for the statement's error.
func (in *Intent) Review(err error) error {
	if err == nil || !in.Locks() {
		return err
	}
	if !in.onWorkers && len(in.Request.keys) > 1 {
		err = in.Server.ReviewLocal(err)
	}
	return in.Server.Review(in.Request.table.name, in.spread, err)
}
