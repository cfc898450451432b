package lockcheck

import (
	"errors"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pguow/pguow/internal/locks"
	"github.com/pguow/pguow/internal/wire"
)

const noticeMark = "pguow-changed: "

// row is one version of a row. While a transaction holds it against writers, only that one can replace it.
type row struct {
	table uint32
	ctid  string
}

// verb is what happens to a row.
type verb string

const (
	toBeUpdated   verb = "lock" // it is locked, and the user's BEFORE triggers are about to run
	updated       verb = "update"
	updatedUnsure verb = "update?" // the unique columns are no longer those that were known
	rekeyed       verb = "rekey"
	deleted       verb = "delete"
)

// needs returns the mode in which the server locks the row.
func (v verb) needs() locks.Mode {
	if v == rekeyed || v == deleted {
		return locks.Update
	}
	return locks.NoKeyUpdate
}

// change is what a trigger tells.
type change struct {
	verb     verb
	from, to row
	own      bool // this transaction wrote the version from
	indirect bool // a trigger or a cascade makes it

	statement int // the audit's count of them, from 1
}

func parseChange(text string) (c change, ok bool) {
	fields := strings.Fields(text)
	if len(fields) != 6 {
		return c, false
	}
	oid, err := strconv.ParseUint(fields[1], 10, 32)
	c.verb, c.from, c.to = verb(fields[0]), row{uint32(oid), fields[2]}, row{uint32(oid), fields[3]}
	c.own, c.indirect = fields[4] == "t", fields[5] != "0"
	return c, err == nil
}

// ear passes our notices on a connection to its present audit, if it has one.
type ear struct{ atomic.Pointer[audit] }

var errDeaf = errors.New("it cannot hear notices with this version of pgx: upgrade pguow")

func earOf(conn *wire.Conn) (*ear, error) {
	const key = "pguow.check_locks"
	data := conn.Pgx.PgConn().CustomData()
	e, known := data[key].(*ear)
	if !known {
		if e = new(ear); !conn.FilterNotices(e.takes) {
			return nil, errDeaf
		}
		data[key] = e
	}
	return e, nil
}

func (e *ear) takes(n *pgconn.Notice) bool {
	text, ours := strings.CutPrefix(n.Message, noticeMark)
	if !ours {
		return false
	}
	c, ok := parseChange(text)
	if a := e.Load(); ok && a != nil {
		a.changed(c)
	}
	return ok
}
