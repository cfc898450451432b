package outcome

import (
	"slices"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pguow/pguow/internal/failure"
)

// Access is what a connection was opened as.
type Access uint8

// The kinds of access.
const (
	Writable       Access = iota
	FoundReadOnly         // the server or the role made it so
	ChosenReadOnly        // the pool's config did, so another connection would be no better
)

// Session is what a unit that may write has heard about its connection.
type Session struct {
	Opened   Access
	Heard    bool // the opening has been answered, and has told the next two
	Standby  bool
	ReadOnly bool // default_transaction_read_only is on
	Fenced   bool // the statement was in a Read or an inner ReadOnly unit
}

const readOnlyCode = "25006"

// Demoted returns a retryable error if a statement that ended with err, which may be nil, shows that the
// unit is on a server that is not the primary, or no longer. Otherwise it returns nil.
func Demoted(s Session, err error) error {
	var demoted bool
	switch pgErr := failure.Server(err); {
	case s.Opened == ChosenReadOnly, InDoubt(err), failure.Canceled(err):
	case !s.Heard:
		demoted = pgErr != nil && refusedByStandby(pgErr)
	case pgErr != nil && pgErr.Code == readOnlyCode:
		demoted = s.ReadOnly && !s.Fenced
	default:
		// What it reads there is stale. But a session that was always read-only may be meant for units that never write.
		demoted = s.Standby || s.ReadOnly && s.Opened == Writable
	}
	if !demoted {
		return nil
	}
	if err == nil {
		err = &pgconn.PgError{Severity: "ERROR", SeverityUnlocalized: "ERROR", Code: readOnlyCode, Message: "the session is read-only"}
	}
	return failure.Worded("the server is a standby or has been made read-only (lead the pool to the primary, "+
		"as target_session_attrs=read-write does, or set ReadOnly on a unit that only reads): "+err.Error(), failure.ErrLost, err)
}

// refusedByStandby knows how a standby answers an opening: it gives no id and no strong
// table lock, and allows neither SERIALIZABLE nor READ WRITE.
func refusedByStandby(e *pgconn.PgError) bool {
	return e.Code == readOnlyCode && e.Routine == "PreventCommandDuringRecovery" ||
		e.Code == "0A000" && slices.Contains([]string{"call_enum_check_hook", "call_bool_check_hook", "GetSerializableTransactionSnapshot"}, e.Routine)
}
