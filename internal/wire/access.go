package wire

import (
	"context"
	"reflect"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pguow/pguow/internal/outcome"
)

const readOnlyByDefault = "default_transaction_read_only"

// access is whether a connection could write when it was first seen, and what has been heard since.
type access struct {
	opened      outcome.Access
	wasReadOnly bool // by the server's own report
	demoted     bool
}

func accessOf(conn *pgconn.PgConn, config *pgx.ConnConfig) access {
	// Of target_session_attrs, pgx keeps only the function that checks it.
	wants := func(check pgconn.ValidateConnectFunc) bool {
		return reflect.ValueOf(config.ValidateConnect).Pointer() == reflect.ValueOf(check).Pointer()
	}
	_, asked := config.RuntimeParams[readOnlyByDefault]
	asked = asked || strings.Contains(config.RuntimeParams["options"], readOnlyByDefault)
	a := access{wasReadOnly: conn.ParameterStatus(readOnlyByDefault) == "on"}
	switch {
	case wants(pgconn.ValidateConnectTargetSessionAttrsReadWrite):
	case wants(pgconn.ValidateConnectTargetSessionAttrsReadOnly), wants(pgconn.ValidateConnectTargetSessionAttrsStandby),
		wants(pgconn.ValidateConnectTargetSessionAttrsPreferStandby), asked && a.wasReadOnly:
		a.opened = outcome.ChosenReadOnly
	case a.wasReadOnly:
		a.opened = outcome.FoundReadOnly
	}
	return a
}

// CheckPrimary is [outcome.Demoted] for this connection. After an error it is not used again.
func (c *Conn) CheckPrimary(s outcome.Session, err error) error {
	s.Opened = c.access.opened
	if err = outcome.Demoted(s, err); err != nil {
		c.access.demoted = true
	}
	return err
}

// Demoted reports whether CheckPrimary has failed, or the server has announced that the session has turned read-only.
func (c *Conn) Demoted() bool {
	return c.access.demoted || !c.access.wasReadOnly && c.Pgx.PgConn().ParameterStatus(readOnlyByDefault) == "on"
}

// leave hangs up inside a transaction. That makes a pooler drop its own connection to the server too.
func (c *Conn) leave(ctx context.Context) {
	ctx, cancel := Detach(ctx)
	defer cancel()
	if c.Status() == outcome.Idle {
		_, _ = c.Pgx.Exec(ctx, "BEGIN")
	}
	_ = c.Pgx.Close(ctx)
}
