package wire

import (
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
)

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
