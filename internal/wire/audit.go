package wire

import (
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pguow/pguow/internal/locks"
)

// Audit follows the transactions on a connection for uowtest.CheckLocks. Outside tests there is none.
type Audit interface {
	// Begins announces a transaction that may write, and returns a setting for it to make.
	Begins() (name, value string)
	// Calls announces a statement of the caller's with the locks that it takes, and returns steps to go just before it.
	Calls(intent locks.Plan) []Step
	// Amend may add steps behind those that lock rows. It may see a step twice.
	Amend([]Step) []Step
	// Awaits says whose answer comes next. That of a Direct step is the caller's to read.
	Awaits(Step)
	// RolledBack follows a return to the savepoint that the step with this SQL has set.
	RolledBack(sql string)
}

// FilterNotices keeps from the connection's own handler, for good, the notices that ours takes.
// It reports false if this version of pgx gives no way to.
func (c *Conn) FilterNotices(takes func(*pgconn.Notice) bool) bool {
	field := privateField(c.Pgx, "config")
	if !field.IsValid() {
		return false
	}
	config, ok := field.Interface().(*pgx.ConnConfig)
	if !ok {
		return false
	}
	own, theirs := c.Pgx.PgConn(), config.OnNotice
	config.OnNotice = func(from *pgconn.PgConn, n *pgconn.Notice) {
		// A copy of the config carries this function to other connections.
		if (from != own || !takes(n)) && theirs != nil {
			theirs(from, n)
		}
	}
	return true
}
