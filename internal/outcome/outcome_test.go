package outcome

import (
	"context"
	"errors"
	"fmt"
	"io"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pguow/pguow/internal/failure"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
)

func rejection(code, where string) *pgconn.PgError {
	return &pgconn.PgError{SeverityUnlocalized: "ERROR", Code: code, Where: where, Routine: "any"}
}

func farewell(code string) error {
	return &pgconn.PgError{SeverityUnlocalized: "FATAL", Code: code, Routine: "ProcessInterrupts"}
}

var (
	errOwn         = errors.New("the caller's own")
	errPooler      = &pgconn.PgError{Severity: "ERROR", Code: "08P01"}
	errUnique      = rejection("23505", "")
	errDeadlock    = rejection("40P01", "")
	errNoWait      = &pgconn.PgError{Code: "55P03", File: "heapam.c"}
	errLockTimeout = &pgconn.PgError{Code: "55P03", File: "postgres.c"}
)

const (
	inTrigger = "PL/pgSQL function check_total() line 3 at RAISE"
	inRemote  = "remote SQL command: COMMIT TRANSACTION"
)

func TestJudge(t *testing.T) {
	atCommit := func(err error) Commit { return Commit{Left: 1, Err: err, Status: Idle, Begun: true} }
	for want, cases := range map[Verdict]map[string]Commit{
		Committed: {
			"a worker failed, read-only":   {Status: Idle, WorkerFailed: true, ReadOnly: true},
			"its tag came":                 {Status: Idle},
			"and then the connection went": {Err: io.EOF},
			"a cancel request, no standby": {Status: Idle, Cancelled: true},
			"a standby, no cancel request": {Status: Idle, Standby: true},
		},
		Aborted: {
			"never sent":                          {Unsent: true, Left: 3, Err: io.EOF},
			"the tag is ROLLBACK":                 atCommit(pgx.ErrTxCommitRollback),
			"a statement failed":                  {Left: 2, Err: errUnique, Status: Failed, Begun: true},
			"its error was reworded":              {Left: 2, Err: errOwn, Status: Failed, Begun: true},
			"the connection went after its error": {Left: 2, Err: errUnique, Begun: true},
			"the whole request was refused":       {Left: 4, Err: rejection("42601", ""), Status: Idle},
			"a farewell in place of a statement":  {Left: 2, Err: farewell("57P01"), Begun: true},
			"a worker was found lost":             atCommit(&pgconn.PgError{Code: "XX000", Routine: "CheckRemoteTransactionsHealth"}),
			"a deferred constraint":               atCommit(errUnique),
			"a deferred trigger":                  atCommit(rejection("22012", inTrigger)),
			"a deadlock in a deferred check":      atCommit(rejection("40P01", `while locking tuple (0,1) in relation "a"`)),
			"not serializable, and local":         {Left: 1, Err: rejection("40001", ""), Status: Idle, Local: true},
			"read-only":                           {Left: 1, Err: rejection("08006", inRemote), Status: Idle, ReadOnly: true},
		},
		Ask: {
			"no answer":                           {Left: 2, Err: io.EOF, Begun: true},
			"no answer, read-only":                {Left: 1, Err: io.EOF, ReadOnly: true},
			"the standby may not have it":         {Status: Idle, Cancelled: true, Standby: true},
			"a farewell in place of COMMIT":       {Left: 1, Err: farewell("57P01"), Begun: true},
			"a crash's farewell":                  {Left: 2, Err: &pgconn.PgError{Severity: "FATAL", Code: "57P02", Routine: "quickdie"}},
			"a pooler's farewell":                 {Left: 2, Err: errPooler, Begun: true},
			"a pooler's error of another class":   {Left: 2, Err: &pgconn.PgError{Code: "XX000"}, Begun: true},
			"an error that did not stop the rest": {Left: 3, Err: rejection("25006", ""), Status: Idle, Begun: true},
			"an answer that we could not read":    {Left: 2, Err: errOwn, Status: Idle, Begun: true},
			"ROLLBACK from a dying connection":    {Left: 1, Err: pgx.ErrTxCommitRollback},
			"an error of no known kind":           atCommit(rejection("XX000", "")),
			"cancelled":                           atCommit(rejection("57014", "")),
			"not serializable, perhaps not local": atCommit(rejection("40001", "")),
		},
		Unknown: {
			"its tag came, a worker failed": {Status: Idle, WorkerFailed: true},
			"a pooler has split it":         {Left: 3, Err: failure.ErrSplit, Status: Failed, Begun: true},
			"the server says so":            atCommit(rejection("40003", "")),
			"even from a trigger":           atCommit(rejection("08007", inTrigger)),
			"another server was lost":       atCommit(rejection("08006", "")),
			"a later server may have":       atCommit(rejection("23505", inRemote)),
			"whatever was heard beforehand": {Left: 1, Err: rejection("40001", inRemote), Status: Idle, Local: true},
		},
	} {
		for name, c := range cases {
			kit.Equal(t, name, Judge(c), want)
		}
	}
}

func TestConclude(t *testing.T) {
	for f, want := range map[Finding]Verdict{
		{}: Aborted, {Committed: true}: Committed, {Elsewhere: true}: Unknown, {Committed: true, Elsewhere: true}: Committed,
	} {
		kit.Equal(t, fmt.Sprintf("%+v", f), Conclude(f, nil), want)
		kit.Equal(t, fmt.Sprintf("%+v with an error", f), Conclude(f, io.EOF), Unknown)
	}
}

func TestSettle(t *testing.T) {
	for name, c := range map[string]struct {
		Statement
		fails  bool
		is     error
		reason Reason
	}{
		"success":                  {Statement{Status: Open, Begun: true, Skipped: true}, false, nil, None},
		"the client's error":       {Statement{Err: errOwn, Status: Open, Begun: true}, false, errOwn, None},
		"that kept others back":    {Statement{Err: errOwn, Status: Open, Begun: true, Skipped: true}, true, errOwn, None},
		"BEGIN among them":         {Statement{Err: errOwn, Status: Idle, Skipped: true}, true, errOwn, None},
		"rejected":                 {Statement{Err: errDeadlock, Status: Failed}, true, errDeadlock, Deadlock},
		"rejected unheard":         {Statement{Status: Failed}, true, errUnread, None},
		"it ended the transaction": {Statement{Status: Idle, Begun: true}, true, failure.ErrCommitUnknown, None},
		"lost":                     {Statement{Err: io.EOF}, true, io.EOF, Connection},
		"lost unheard":             {Statement{}, true, pgconn.ErrConnClosed, Connection},
		"garbled":                  {Statement{Err: errOwn}, true, errOwn, Connection},
		"terminated":               {Statement{Err: farewell("57P01")}, true, failure.ErrLost, Connection},
		"transaction_timeout":      {Statement{Err: fmt.Errorf("%w: %w", errOwn, farewell("25P04"))}, true, errOwn, None},
		"rejected, then lost":      {Statement{Err: errUnique}, true, errUnique, None},
		"hung up for its context":  {Statement{Err: io.EOF, Context: context.Canceled}, true, context.Canceled, None},
		"cancelled on the server":  {Statement{Err: rejection("57014", ""), Context: context.Canceled, Status: Failed}, true, context.Canceled, None},
	} {
		t.Run(name, func(t *testing.T) {
			fails, err := Settle(c.Statement)
			kit.Equal(t, "fails", fails, c.fails)
			kit.Is(t, err, c.is)
			kit.Equal(t, "reason", Classify(err), c.reason)
		})
	}
}

func TestWeigh(t *testing.T) {
	wrapped := fmt.Errorf("saving: %w", errDeadlock)
	for name, c := range map[string]struct {
		returned, first, is error
		own                 bool
		reason              Reason
	}{
		"success":               {nil, nil, nil, false, None},
		"its own":               {errOwn, nil, errOwn, true, None},
		"dropped":               {nil, errUnique, errUnique, false, None},
		"an echo":               {Echo(errUnique), errUnique, errUnique, false, None},
		"translated":            {errOwn, errUnique, errOwn, true, None},
		"wrapped":               {wrapped, errDeadlock, wrapped, true, Deadlock},
		"a deadlock hidden":     {errOwn, errDeadlock, errOwn, false, Deadlock},
		"a timeout hidden":      {errOwn, errLockTimeout, errOwn, false, LockTimeout},
		"NOWAIT translated":     {errOwn, errNoWait, errOwn, true, None},
		"NOWAIT passed through": {errNoWait, errNoWait, errNoWait, true, LockTimeout},
	} {
		t.Run(name, func(t *testing.T) {
			own, err := Weigh(c.returned, c.first, nil)
			kit.Equal(t, "own", own, c.own)
			kit.Is(t, err, c.is)
			kit.Equal(t, "reason", Classify(err), c.reason)
		})
	}
	_, err := Weigh(errOwn, errUnique, func(err error) bool { return failure.Code(err) == "23505" })
	kit.Is(t, err, errUnique)
}

func TestContained(t *testing.T) {
	for want, errs := range map[bool][]error{
		true:  {errUnique, errNoWait, failure.ErrControl, &Joined{errOwn}, &Joined{failure.ErrConflict}, &Joined{failure.ErrEscaped}},
		false: {errDeadlock, errLockTimeout, failure.Lost(io.EOF), failure.ErrBusy, failure.ErrEscaped, failure.ErrTxBusy, failure.ErrTxDone},
	} {
		for _, err := range errs {
			kit.Equal(t, fmt.Sprintf("%T %[1]v", err), Contained(err), want)
		}
	}
}

func TestNothingInDoubtIsWorthAnotherAttempt(t *testing.T) {
	for _, doubt := range []error{failure.ErrCommitUnknown, rejection("40003", ""), rejection("08007", ""), rejection("40001", inRemote), foreign("40003"), foreign("08007")} {
		kit.Equal(t, doubt.Error(), Classify(errors.Join(doubt, errDeadlock, failure.ErrLost)), None)
		kit.Equal(t, doubt.Error()+" last", Classify(errors.Join(errDeadlock, doubt)), None)
	}
}

// foreign is the error of a driver other than pgx.
type foreign string

func (e foreign) Error() string    { return "foreign " + string(e) }
func (e foreign) SQLState() string { return string(e) }

func TestClassifyReadsAnyDriversCode(t *testing.T) {
	for err, want := range map[foreign]Reason{"40P01": Deadlock, "55P03": LockTimeout, "40001": Serialization, "23505": None, "0A000": None, "": None} {
		kit.Equal(t, err.Error(), Classify(errors.Join(errUnique, fmt.Errorf("saving: %w", err))), want)
	}
}

func TestAPoolersRefusal(t *testing.T) {
	pooler := func(code, message string) error {
		return &pgconn.PgError{Severity: "FATAL", Code: code, Message: message}
	}
	wrong, full := pooler("08P01", "SASL authentication failed"), pooler("08P01", "no more connections allowed (max_client_conn)")
	for final, errs := range map[bool][]error{
		true: {
			wrong, pooler("08P01", "no such database: shop"), pooler("28P01", "in any language"), pooler("3D000", ""),
			pooler("08P01", `server login has been failing, cached error: database "shop" does not exist (server_login_retry)`),
			errors.Join(io.EOF, wrong),
		},
		false: {
			full, pooler("08P01", "query_wait_timeout"), pooler("08P01", "server conn crashed?"), pooler("08P01", `database "shop" is disabled`),
			pooler("08P01", "server login has been failing, cached error: the database system is starting up (server_login_retry)"),
			errors.Join(wrong, full), errors.Join(full, wrong),
		},
	} {
		for _, err := range errs {
			kit.Equal(t, err.Error()+": final", Classify(Cause(err, nil, Closed)) == None, final)
			kit.Equal(t, err.Error()+": a lone round trip", Judge(Commit{Left: 4, Err: err}) == Aborted, final)
			kit.Equal(t, err.Error()+": after BEGIN", Judge(Commit{Left: 1, Err: err, Begun: true}), Ask)
		}
	}
}

func TestDemoted(t *testing.T) {
	write := rejection("25006", "")
	inRecovery := &pgconn.PgError{Code: "25006", Routine: "PreventCommandDuringRecovery"}
	turned, found := Session{Heard: true, ReadOnly: true}, Session{Opened: FoundReadOnly, Heard: true, ReadOnly: true}
	for want, cases := range map[bool]map[string]struct {
		Session
		err error
	}{
		true: {
			"a standby gives no id":      {Session{}, inRecovery},
			"nor a serializable level":   {Session{}, &pgconn.PgError{Code: "0A000", Routine: "call_enum_check_hook"}},
			"a read on a standby":        {Session{Heard: true, Standby: true, Fenced: true}, nil},
			"a write after the turn":     {turned, write},
			"a read after the turn":      {turned, nil},
			"its error may be stale too": {turned, errUnique},
			"a write, always read-only":  {found, write},
		},
		false: {
			"a healthy primary":           {Session{Heard: true}, nil},
			"SET TRANSACTION READ ONLY":   {Session{Heard: true}, write},
			"a pooler has used a standby": {Session{Heard: true}, inRecovery},
			"a write in Read":             {Session{Heard: true, ReadOnly: true, Fenced: true}, write},
			"a read, always read-only":    {found, nil},
			"a standby by choice":         {Session{Opened: ChosenReadOnly}, inRecovery},
			"something else unsupported":  {Session{}, rejection("0A000", "")},
			"the context has ended":       {turned, context.Canceled},
			"in doubt":                    {turned, failure.ErrEscaped},
		},
	} {
		for name, c := range cases {
			err := Demoted(c.Session, c.err)
			kit.Equal(t, name, err != nil, want)
			kit.Equal(t, name+": retried", Classify(err) == Connection, want)
		}
	}
}
