package outcome

import (
	"cmp"
	"errors"
	"fmt"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pguow/pguow/internal/failure"
)

// Statement is how a statement before COMMIT ended.
type Statement struct {
	Err     error
	Context error // its context's Err
	Status  Status
	Begun   bool // the server had confirmed BEGIN
	Skipped bool // statements that went ahead of it did not all run
}

var errUnread = errors.New("uow: a statement failed on the server, and its error was not read")

// Settle returns the statement's error, and whether that fails its transaction.
func Settle(s Statement) (fails bool, err error) {
	switch {
	case s.Status == Closed:
		return true, Cause(cmp.Or(s.Err, pgconn.ErrConnClosed), s.Context, Closed)
	case s.Status == Idle && s.Begun:
		return true, failure.ErrEscaped
	case s.Status == Failed:
		return true, Cause(cmp.Or(s.Err, errUnread), s.Context, Failed)
	}
	return s.Skipped && s.Err != nil, s.Err
}

// Cause makes err match what lies behind it: the context that has ended, or the loss
// of the connection, which a retry may outlive.
func Cause(err, context error, status Status) error {
	switch {
	case err == nil, errors.Is(err, failure.ErrLost):
		return err
	case context != nil && (status == Closed || failure.Code(err) == "57014"): // the answer to a cancel request
		return failure.Matching(context, err)
	case failure.WorkerRefused(err):
		return fmt.Errorf("a worker of Citus refuses the unit's role: give that LOGIN, and its password in pg_dist_authinfo: %w", err)
	case status == Closed && (Dropped(err) || garbled(err)), failure.WorkerLost(err):
		return failure.Lost(err)
	}
	return err
}

// timedOut reports whether transaction_timeout has ended the session. It would end the next one too.
func timedOut(err error) bool { return failure.Code(err) == "25P04" }

// garbled reports whether pgx hung up over what it read, and not over what it was to send. A pooler
// that loses its server in the middle of a message goes on with its own error, which makes no sense there.
func garbled(err error) bool {
	early, preprocessing := errors.AsType[pgx.ErrPreprocessingBatch](err)
	unencodable := preprocessing && strings.Contains(early.Error(), "(build)")
	return failure.Server(err) == nil && !failure.Canceled(err) && !pgconn.SafeToRetry(err) && !unencodable
}
