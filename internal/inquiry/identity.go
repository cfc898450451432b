// Package inquiry learns how the server knows a transaction, and asks about it when its own
// connection can no longer tell. What the answers mean is for package outcome to say.
package inquiry

import (
	"bytes"
	"errors"
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/failure"
)

// Each is the first column of a query whose answer an [Identity] reads.
const (
	IdentitySQL = `concat_ws(',', pg_current_xact_id(), ` + serverRunSQL + `, pg_backend_pid(),
	current_setting('transaction_isolation'), current_setting('synchronous_standby_names') <> '',
	nullif(current_setting('default_transaction_read_only'), 'off'))`
	// A standby cannot assign an id, and on a primary each read would use one up.
	// Without one, a lost commit passes for harmless, so the answer shows that nothing can be written.
	ReadOnlyIdentitySQL = `concat_ws(',', '', current_setting('transaction_read_only'), pg_backend_pid(),
	current_setting('transaction_isolation'), pg_is_in_recovery())`
)

// serverRunSQL tells one uninterrupted run of one server from any other. A crash keeps the
// postmaster and its start time, but resets the statistics.
const serverRunSQL = `concat(extract(epoch FROM pg_postmaster_start_time()), '/', extract(epoch FROM pg_stat_get_bgwriter_stat_reset_time()))`

// Identity is how the server knows a transaction. It is zero until the server has answered.
type Identity struct {
	XID       string // empty if read-only
	ServerRun string // likewise
	PID       uint32
	Isolation pgx.TxIsoLevel

	// LockTimeout is the query's second column, if that is a limit in seconds or less.
	LockTimeout time.Duration

	AwaitsStandby   bool // COMMIT may wait for a synchronous standby
	ReadOnlySession bool // default_transaction_read_only is on; not known if the transaction is read-only by choice
	onStandby       bool
}

var (
	errGarbled  = failure.Lost(errors.New("the answer that identifies the transaction makes no sense"))
	errWritable = errors.New("a ReadOnly unit has set its transaction to READ WRITE: drop the one or the other")
)

// Read takes the answer.
func (id *Identity) Read(results pgx.BatchResults) error {
	rows, err := results.Query()
	if err != nil {
		return err
	}
	defer rows.Close()
	var answer string
	var lockTimeout time.Duration
	for rows.Next() {
		if values := rows.RawValues(); len(values) > 0 {
			answer = string(values[0]) // text is the same in both formats
			if len(values) > 1 {
				lockTimeout = parseLimit(values[1])
			}
		}
	}
	if err := rows.Err(); err != nil {
		return err
	}
	*id, err = parseIdentity(answer)
	id.LockTimeout = lockTimeout
	return err
}

// Explain refuses a server on which the query cannot run.
func (*Identity) Explain(err error) error {
	switch pgErr := failure.Server(err); {
	case pgErr == nil, pgErr.Routine == "GetSerializableTransactionSnapshot": // a standby
	case pgErr.Code == "42883", pgErr.Code == "42704", pgErr.Code == "0A000": // no such function, setting or feature
		return fmt.Errorf("this server lacks what pguow needs to tell whether a transaction has committed: use PostgreSQL 15 or newer: %w", err)
	case pgErr.Code == "42501":
		return fmt.Errorf("this role may not call a function that pguow needs to tell whether a transaction has committed: grant it EXECUTE: %w", err)
	}
	return err
}

func parseIdentity(answer string) (Identity, error) {
	var fields [4]string
	for i := range fields {
		fields[i], answer, _ = strings.Cut(answer, ",")
	}
	answer, readOnlySession := strings.CutSuffix(answer, ",on")
	pid, err := strconv.ParseUint(fields[2], 10, 32)
	id := Identity{XID: fields[0], ServerRun: fields[1], PID: uint32(pid), Isolation: pgx.TxIsoLevel(fields[3])}
	switch {
	case err != nil || pid == 0 || answer != "t" && answer != "f":
	case id.XID == "" && id.ServerRun == "off":
		return Identity{}, errWritable
	case id.XID == "" && id.ServerRun == "on":
		id.ServerRun, id.onStandby = "", answer == "t"
		return id, nil
	case id.XID != "" && strings.Trim(id.XID, "0123456789") == "":
		id.AwaitsStandby, id.ReadOnlySession = answer == "t", readOnlySession
		return id, nil
	}
	return Identity{}, errGarbled
}

// parseLimit reads a limit as the server shows it, such as "5s". It returns zero for anything else.
func parseLimit(shown []byte) time.Duration {
	unit := bytes.TrimLeft(shown, "0123456789")
	n, _ := strconv.Atoi(string(shown[:len(shown)-len(unit)]))
	switch string(unit) {
	case "ms":
		return time.Duration(n) * time.Millisecond
	case "s":
		return time.Duration(n) * time.Second
	}
	return 0
}
