package pgserver

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/failure"
)

const leasedPrefix = scratchPrefix + "template_"

// lease has the server drop a database once this process is gone, however it ends. A test
// binary has no hook for that, and a helper process would not outlive a container.
//
// The holder is an idle session that is named after the database. The dropper has been sent a loop
// that ends when the holder does, and behind it the DROP. A server notices that a client has gone only
// when it reads or writes, and the dropper has nothing more to read and writes nothing until it is done.
type lease struct {
	holder, dropper *pgx.Conn
}

// patient lets a session wait for ever and in silence. An older server lacks some of the names.
const patient = `SELECT set_config(name, CASE name WHEN 'client_min_messages' THEN 'error' ELSE '0' END, false) FROM pg_settings
	WHERE name IN ('client_min_messages', 'client_connection_check_interval', 'statement_timeout', 'lock_timeout', 'idle_session_timeout', 'transaction_timeout')`

// createLeased creates s's database. It returns nil and no error if the role may not, or if a pooler
// stands between, whose sessions outlive their clients.
func createLeased(ctx context.Context, s *scratch) (kept *lease, err error) {
	l := &lease{}
	defer func() {
		if kept == nil {
			l.end(ctx)
		}
		if err != nil {
			err = fmt.Errorf("pgserver: creating a template: %w", err)
		}
	}()
	if l.holder, err = s.connect(ctx, map[string]string{"application_name": holderPrefix + s.name}); err != nil {
		return nil, err
	}
	if direct, err := isDirect(ctx, l.holder.PgConn()); !direct {
		return nil, err
	}
	if l.dropper, err = s.connect(ctx, map[string]string{"application_name": "drops " + s.name}); err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), adminTimeout)
	defer cancel()
	for _, conn := range []*pgx.Conn{l.holder, l.dropper} {
		if _, err := conn.Exec(ctx, patient); err != nil {
			return nil, err
		}
	}
	if err := l.sendDrop(s.name); err != nil {
		return nil, err
	}
	dropOrphans(ctx, l.holder)
	if _, err := l.holder.Exec(ctx, "CREATE DATABASE "+s.name+" TEMPLATE template0"); failure.Code(err) == insufficientPrivilege {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	return l, nil
}

const holderPrefix = "holds "

// held is the SQL condition that the database whose name an expression gives has a holder.
func held(name string) string {
	return "EXISTS (SELECT FROM pg_stat_activity WHERE application_name = '" + holderPrefix + "' || " + name + ")"
}

// sendDrop never reads the answers. The loop commits, so that it keeps no snapshot
// for VACUUM or CREATE INDEX CONCURRENTLY to wait for.
func (l *lease) sendDrop(name string) error {
	pipeline := l.dropper.PgConn().StartPipeline(context.Background())
	for _, sql := range []string{
		"DO $$ BEGIN WHILE " + held("'"+name+"'") + " LOOP PERFORM pg_sleep(0.1); COMMIT; END LOOP; END $$",
		"BEGIN", "COMMIT", // DROP DATABASE must be the first statement of its transaction.
		dropDatabase(name),
	} {
		pipeline.SendQueryParams(sql, nil, nil, nil, nil)
	}
	return pipeline.Sync()
}

// end does what the end of the process would.
func (l *lease) end(ctx context.Context) {
	if l.dropper != nil {
		_ = l.dropper.PgConn().Conn().Close()
	}
	if l.holder != nil {
		_ = l.holder.Close(context.WithoutCancel(ctx))
	}
}

// dropOrphans drops the role's leased databases whose sessions ended together, as in a restart.
// One that it cannot drop is no reason to fail a test.
func dropOrphans(ctx context.Context, conn *pgx.Conn) {
	rows, _ := conn.Query(ctx, `SELECT datname FROM pg_database d
		WHERE datname ~ $1 AND pg_get_userbyid(datdba) = current_user AND NOT `+held("d.datname"),
		pgx.QueryExecModeExec, "^"+leasedPrefix+namePattern+"$")
	names, _ := pgx.CollectRows(rows, pgx.RowTo[string])
	for _, name := range names {
		_, _ = conn.Exec(ctx, dropDatabase(name))
	}
}
