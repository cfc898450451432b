package lockcheck

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/locks"
)

// A change of triggers waits for the table's writers, and new ones queue behind it. They may be waiting
// for the very test that waits here, so each try is short, and patience ends them all.
const (
	brieflySQL = "SET LOCAL lock_timeout = '10ms'; SET LOCAL statement_timeout = 0; SET LOCAL synchronous_commit = off;"
	pause      = 10 * time.Millisecond
	patience   = time.Second
)

const (
	whyBusy   = "another transaction kept the table locked, so it has no triggers yet: call CheckLocks before that begins"
	whyDenied = "the pool's role may not create triggers there: connect as the owner, or GRANT TRIGGER"
)

var errNoSchema = errors.New("the role has no schema for the triggers' functions: GRANT it CREATE on one, or on the database")

// exec runs sql as one transaction. It repeats one that met a lock, until then.
func (d *database) exec(ctx context.Context, sql string, until time.Time) error {
	for ; ; time.Sleep(pause) {
		_, err := d.pool.Exec(ctx, brieflySQL+sql, pgx.QueryExecModeSimpleProtocol)
		if !isBusy(err) || time.Now().After(until) {
			return err
		}
	}
}

func isBusy(err error) bool { return failure.Code(err) == "55P03" || failure.Code(err) == "40P01" }

// install gives the tables of c the triggers that they lack, and notes in c why any has none.
func (d *database) install(ctx context.Context, c *catalog) (changed bool, err error) {
	var due []*relation
	for _, r := range c.all {
		switch {
		case !r.hasRows():
		case !r.mayWatch:
			r.unwatched = whyDenied
		case !d.triggers.inPlace(r) || d.comparers[r.oid] != d.triggers.comparer(r):
			due = append(due, r)
		}
	}
	if len(due) == 0 {
		return false, nil
	}
	if err := d.createFunctions(ctx, due); err != nil {
		return false, err
	}
	before, patient := d.catalog.Load(), time.Now().Add(patience)
	for _, r := range due {
		until := patient
		if old := before.byOID[r.oid]; old != nil && old.unwatched == whyBusy {
			until = time.Time{} // or each unit would wait
		}
		switch err := d.exec(ctx, d.triggers.create(r), until); {
		case err == nil:
			d.comparers[r.oid], changed = d.triggers.comparer(r), true
		case isBusy(err):
			r.unwatched = whyBusy
		case failure.Server(err) == nil || failure.Disconnected(err):
			return false, fmt.Errorf("creating triggers on %v: %w", r, err)
		default:
			r.unwatched = "the server refuses a trigger: " + failure.Server(err).Message
			r.opaque, r.root().opaque = true, true
		}
	}
	return changed, nil
}

// homeSQL chooses a schema for the functions: a new one, out of the user's sight, or else one that the role may write in.
const homeSQL = `SELECT CASE WHEN $2::text <> '' THEN $2::text WHEN has_database_privilege(current_database(), 'CREATE') THEN $1::text ELSE coalesce((
	SELECT nspname::text FROM pg_namespace WHERE has_schema_privilege(oid, 'CREATE') AND has_schema_privilege(oid, 'USAGE')
		AND nspname !~ '^pg_|` + scratchPattern + `' ORDER BY nspname = current_schema() DESC, oid LIMIT 1), '') END`

// createFunctions assumes nothing: a test may have dropped them with their schema.
func (d *database) createFunctions(ctx context.Context, tables []*relation) error {
	t := &d.triggers
	if t.schema == "" {
		if err := d.pool.QueryRow(ctx, homeSQL, t.prefix(), d.only).Scan(&t.schema); err != nil {
			return fmt.Errorf("choosing a schema: %w", err)
		}
		if d.ownSchema = t.schema == t.prefix(); t.schema == "" {
			return errNoSchema
		}
	}
	statements := []string{t.createTell()}
	if d.ownSchema {
		statements = slices.Insert(statements, 0, "CREATE SCHEMA IF NOT EXISTS "+locks.Quote(t.schema)+";")
	}
	for _, r := range tables {
		if t.comparer(r) != "" && !slices.Contains(statements, t.createComparer(r)) {
			statements = append(statements, t.createComparer(r))
		}
	}
	if err := d.exec(ctx, strings.Join(statements, ""), time.Now().Add(patience)); err != nil {
		return fmt.Errorf("creating the triggers' functions in the schema %s: %w", t.schema, err)
	}
	return nil
}

// uninstall drops the functions, and with them the triggers. That locks all tables at once, so if it fails they go one by one.
func (d *database) uninstall(ctx context.Context) error {
	t := d.triggers
	if t.schema == "" {
		return nil
	}
	sql := "DROP SCHEMA IF EXISTS " + locks.Quote(t.schema) + " CASCADE"
	if !d.ownSchema {
		sql = `DO $$ DECLARE f regprocedure; BEGIN FOR f IN SELECT oid FROM pg_proc WHERE starts_with(proname::text, '` + t.prefix() +
			`') LOOP EXECUTE format('DROP FUNCTION %s CASCADE', f); END LOOP; END $$`
	}
	if d.exec(ctx, sql, time.Time{}) == nil {
		return nil
	}
	until := time.Now().Add(patience)
	for _, r := range d.catalog.Load().all {
		if len(r.ours) > 0 && failure.Disconnected(d.exec(ctx, dropTriggers(r, r.ours), until)) {
			break
		}
	}
	if err := d.exec(ctx, sql, until); err != nil {
		return fmt.Errorf("its triggers stay in the database, where they do nothing (%w). To remove them: %s", err, sql)
	}
	return nil
}
