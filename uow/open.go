package uow

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pguow/pguow/internal/live"
	"github.com/pguow/pguow/internal/locks"
)

// connect takes a connection for the attempt's transaction.
func (u *unit) connect(ctx context.Context) (*txn, error) {
	u.enter(live.Acquiring)
	pooled, err := u.acquire(ctx, u.db.main)
	if err != nil {
		return nil, err
	}
	t := &txn{unit: u, attempt: u.attempts, pooled: pooled, conn: pooled.Conn()}
	t.root.txn, t.root.ctx, t.root.lockTimeout, t.root.readOnly = t, ctx, u.lockTimeout, u.options.ReadOnly
	t.current = &t.root
	t.watchdog.start(ctx, t.conn.PgConn())
	t.enter(live.Opening)
	return t, nil
}

// open begins the transaction and takes the declared locks, in one round trip.
func (t *txn) open(ctx context.Context, plan locks.Plan) error {
	if _, err := t.fly(ctx, t.opening(plan, 0)); err != nil {
		return err
	}
	if err := t.watchdog.cause(ctx); err != nil {
		return err // it landed, but a cancel request is on its way
	}
	t.held.Declare(plan)
	t.queue = t.room.steps[:0]
	return plan.Finish(func(steps ...locks.Step) error {
		if _, err := t.fly(ctx, lockSteps(steps)); err != nil {
			return err
		}
		return t.watchdog.cause(ctx)
	})
}

// opening returns the steps that open the transaction, with room for more.
func (t *txn) opening(plan locks.Plan, more int) []step {
	u := t.unit
	begin, settings := "BEGIN", settingsSQL
	if u.options.Isolation != "" {
		begin += " ISOLATION LEVEL " + string(u.options.Isolation) // one of four: Options.check saw to it
	}
	if u.options.ReadOnly {
		begin, settings = begin+" READ ONLY", readOnlySettingsSQL
	}
	t.watchdog.firstArg.textArg = textArg(u.lockTimeout)
	if len(plan) > 0 || u.job.oneFlight {
		t.watchdog.prepareLimit = max(0, u.lockLimit())
	}
	t.room.label = textArg(u.label())
	t.room.settings = [...]any{&t.watchdog.firstArg, &t.room.label, &u.db.idleTimeout}
	steps := slices.Grow(t.room.steps[:0], 2+len(plan)+more)
	steps = append(steps, step{sql: begin}, step{sql: settings, args: t.room.settings[:], result: &t.id})
	return appendLocks(steps, plan)
}

// textArg is a text argument that pgx takes by pointer, which spares the allocation of a boxed string.
type textArg string

func (a *textArg) TextValue() (pgtype.Text, error) {
	return pgtype.Text{String: a.String(), Valid: true}, nil
}
func (a *textArg) String() string { return string(*a) }

func (u *unit) lockLimit() time.Duration {
	if u.options.LockTimeout != 0 {
		return u.options.LockTimeout
	}
	return u.db.config.LockTimeout
}

// label is what the unit adds to application_name, of which the server keeps 63 bytes.
func (u *unit) label() string {
	const room = 40
	if len(u.Name) <= room {
		return u.Name
	}
	return strings.ToValidUTF8(u.Name[:room], "")
}

const (
	commonSettings = `set_config('lock_timeout', $1, true), set_config('application_name',
	ltrim(left(current_setting('application_name'), 58 - octet_length($2::text)) || ' uow:' || $2::text), true)`

	// serverRunSQL tells one uninterrupted run of one server from any other. A crash keeps the
	// postmaster and its start time, but resets the statistics.
	serverRunSQL = `concat(extract(epoch FROM pg_postmaster_start_time()), '/', extract(epoch FROM pg_stat_get_bgwriter_stat_reset_time()))`

	settingsTail = `, pg_backend_pid(), current_setting('transaction_isolation'), current_setting('synchronous_standby_names')), ` + commonSettings +
		`, set_config('idle_in_transaction_session_timeout', $3, true)`
	settingsSQL         = `SELECT concat_ws(',', pg_current_xact_id(), ` + serverRunSQL + settingsTail
	readOnlySettingsSQL = `SELECT concat_ws(',', '', ''` + settingsTail // a standby cannot assign an id
)

// identity is how the server knows a transaction. It is zero until the first answer.
type identity struct {
	xid       string // empty if read-only
	serverRun string
	pid       uint32
	isolation pgx.TxIsoLevel
	standby   bool // COMMIT may wait for a synchronous standby
}

func (id *identity) Read(results pgx.BatchResults) error {
	rows, err := results.Query()
	if err != nil {
		return err
	}
	defer rows.Close()
	for rows.Next() {
		xid, rest, _ := strings.Cut(string(rows.RawValues()[0]), ",") // text is the same in both formats
		serverRun, rest, _ := strings.Cut(rest, ",")
		pidText, rest, _ := strings.Cut(rest, ",")
		isolation, standbys, _ := strings.Cut(rest, ",")
		pid, err := strconv.ParseUint(pidText, 10, 32)
		if err != nil {
			return fmt.Errorf("reading the backend's pid: %w", err)
		}
		*id = identity{xid, serverRun, uint32(pid), pgx.TxIsoLevel(isolation), standbys != ""}
	}
	return rows.Err()
}

func (*identity) Explain(err error) error { return err }
