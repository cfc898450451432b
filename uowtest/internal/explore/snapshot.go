package explore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"
)

// snapshot keeps a copy of each table, and refills those that actors have written.
//
// It truncates them first. Deleting would leave dead rows, which change the
// order of a scan and the choice of a plan, and with them the order of locks.
type snapshot struct {
	conn    *pgx.Conn
	tables  []*table
	catalog string // the result of catalogSQL
	script  string // SQL that refills the written tables

	restores  int
	unaudited int     // restores since all tables were last looked at
	wary      bool    // as in database
	detached  nameSet // the tables whose foreign keys are set aside
}

// table is also a sequence.
type table struct {
	OID              uint32
	Name             string // quoted
	BareName         string // as a footprint has it
	Copy             string
	Kind             string // r: table, p: partitioned, m: materialized view, S: sequence
	Blank            bool   // it has never held a row, and needs no copy
	Counted          bool   // the planner knows its size
	Inherits         bool
	StatementTrigger bool
	Columns          string
	Analyzed         bool
	DisableTriggers  string
	EnableTriggers   string

	written bool
	print   string // its fingerprint at the start; for a sequence, the SQL that resets it
}

const inScope = `n.nspname !~ '^(pg_|information_schema$)' AND ($1::text = '' OR n.nspname = $1::text)`

const tablesSQL = `
	SELECT c.oid, c.oid::regclass::text, c.relname::text, 'pg_temp.pguow_copy_' || c.oid, c.relkind::text, pg_relation_size(c.oid) = 0, c.reltuples >= 0,
		c.oid IN (SELECT inhrelid FROM pg_inherits), c.oid IN (SELECT tgrelid FROM pg_trigger WHERE tgtype & 1 = 0),
		(SELECT coalesce(string_agg(quote_ident(attname), ', '), '') FROM pg_attribute
			WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped AND attgenerated = ''),
		c.reltuples > 0 AND EXISTS (SELECT FROM pg_stats WHERE schemaname = n.nspname AND tablename = c.relname),
		triggers.*
	FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace, LATERAL (
		SELECT coalesce(string_agg(format('ALTER TABLE ONLY %s DISABLE TRIGGER %I;', c.oid::regclass, tgname), ''), ''),
			coalesce(string_agg(format('ALTER TABLE ONLY %s ENABLE %s TRIGGER %I;', c.oid::regclass, CASE tgenabled WHEN 'A' THEN 'ALWAYS' END, tgname), ''), '')
		FROM pg_trigger WHERE tgrelid = c.oid AND NOT tgisinternal AND tgenabled IN ('O', 'A')) triggers
	WHERE c.relkind IN ('r', 'p', 'm', 'S') AND ` + inScope + ` ORDER BY c.oid`

// uncopyableSQL finds what a refill would set off, or would miss.
const uncopyableSQL = `
	SELECT EXISTS (SELECT FROM pg_rewrite WHERE oid >= 16384 AND ev_type <> '1')
		OR EXISTS (SELECT FROM pg_event_trigger) OR EXISTS (SELECT FROM pg_largeobject_metadata)`

// catalogSQL gives a fingerprint that DDL changes and a refill does not. Users' objects have oids from 16384.
const catalogSQL = `SELECT concat_ws(' ',
	(SELECT sum(hashtext((oid, relname, relnamespace, relowner, relacl, reloptions, relpersistence, relrowsecurity, relforcerowsecurity, relispartition)::text))
		FROM pg_class WHERE oid >= 16384),
	(SELECT sum(hashtext((oid, tgname, tgenabled, tgfoid)::text)) FROM pg_trigger WHERE oid >= 16384),
	(SELECT sum(xmin::text::bigint) FROM (
		SELECT xmin FROM pg_attribute WHERE attrelid >= 16384 AND attnum > 0
		UNION ALL SELECT xmin FROM pg_namespace WHERE oid >= 16384 AND nspname !~ '^pg_'
		UNION ALL SELECT xmin FROM pg_constraint WHERE oid >= 16384
		UNION ALL SELECT xmin FROM pg_proc WHERE oid >= 16384
		UNION ALL SELECT xmin FROM pg_type WHERE oid >= 16384
		UNION ALL SELECT xmin FROM pg_rewrite WHERE oid >= 16384
		UNION ALL SELECT xmin FROM pg_attrdef
		UNION ALL SELECT xmin FROM pg_inherits
		UNION ALL SELECT xmin FROM pg_sequence
		UNION ALL SELECT xmin FROM pg_enum
		UNION ALL SELECT xmin FROM pg_policy
		UNION ALL SELECT xmin FROM pg_largeobject_metadata) objects))`

// takeSnapshot fails if the database holds something that it could not put back.
func takeSnapshot(ctx context.Context, conn *pgx.Conn, onlySchema string) (*snapshot, error) {
	var uncopyable bool
	if err := conn.QueryRow(ctx, uncopyableSQL).Scan(&uncopyable); err != nil || uncopyable {
		return nil, cmp.Or(err, errors.New("it has a rule, an event trigger or a large object"))
	}
	s := &snapshot{conn: conn, detached: nameSet{}}
	rows, _ := conn.Query(ctx, tablesSQL, onlySchema)
	var err error
	if s.tables, err = pgx.CollectRows(rows, pgx.RowToAddrOfStructByPos[table]); err != nil {
		return nil, err
	}

	// Without row_security, a policy that would hide rows is an error.
	copying := "SET row_security = off; SET synchronous_commit = off; SET default_transaction_isolation = 'read committed';"
	for _, t := range s.tables {
		t.BareName = strings.ToLower(t.BareName)
		if t.written = t.Kind == "r" && (!t.Blank || t.Counted); t.written && !t.Blank {
			copying += fmt.Sprintf("%s CREATE TABLE %s AS SELECT %s FROM ONLY %s;", t.noAutovacuum(), t.Copy, t.Columns, t.Name)
		}
	}
	// Refilling every table once shows that it works, and gives the first schedule the same start as the rest.
	if _, err := conn.Exec(ctx, copying+s.refillSQL(s.tables)); err != nil {
		return nil, err
	}
	for _, t := range s.tables {
		t.written = false
	}
	watched := s.watched()
	prints, err := s.prints(ctx, watched)
	if err != nil {
		return nil, err
	}
	for i, t := range watched {
		t.print = prints[i]
	}
	return s, conn.QueryRow(ctx, catalogSQL).Scan(&s.catalog)
}

func (t *table) noAutovacuum() string {
	return "ALTER TABLE " + t.Name + " SET (autovacuum_enabled = off);"
}

// restore fails if the actors changed more than rows and sequences.
func (s *snapshot) restore(ctx context.Context, touched *footprint) error {
	changed, err := s.findChanged(ctx, touched)
	if err == nil && len(changed) > 0 {
		err = s.plan(ctx, changed, touched)
	}
	if err == nil && s.script != "" {
		_, err = s.conn.Exec(ctx, s.script)
	}
	return err
}

// plan adds tables to those that are refilled.
func (s *snapshot) plan(ctx context.Context, changed []*table, touched *footprint) error {
	for _, t := range changed {
		if t.Kind == "m" {
			return errors.New("the actors refresh a materialized view")
		}
		t.written = true
	}
	if err := s.detach(ctx, touched); err != nil {
		return err
	}
	if err := s.markReferencing(ctx); err != nil {
		return err
	}
	s.script = s.refillSQL(s.those(func(t *table) bool { return t.written || t.Kind == "p" }))
	var settings string
	for _, t := range s.those(func(t *table) bool { return t.written }) {
		if t.Kind == "S" {
			s.script += t.print
		} else if t.Blank {
			settings += t.noAutovacuum()
		}
	}
	if _, err := s.conn.Exec(ctx, settings); err != nil {
		return err
	}
	return s.conn.QueryRow(ctx, catalogSQL).Scan(&s.catalog)
}

// markReferencing has the server show which tables must be truncated along with the written ones.
func (s *snapshot) markReferencing(ctx context.Context) error {
	trial := "BEGIN;"
	for _, t := range s.tables {
		trial += t.DisableTriggers
	}
	_, err := s.conn.Exec(ctx, trial+s.truncateSQL())
	var changed []*table
	if err == nil {
		changed, err = s.changedAmong(ctx, s.watched())
	}
	for _, t := range changed {
		t.written = true
	}
	_, rollbackErr := s.conn.Exec(ctx, "ROLLBACK")
	return errors.Join(err, rollbackErr)
}

func (s *snapshot) those(match func(*table) bool) []*table {
	return slices.DeleteFunc(slices.Clone(s.tables), func(t *table) bool { return !match(t) })
}

func (s *snapshot) truncateSQL() string {
	var names []string
	for _, t := range s.tables {
		if t.written && t.Kind != "S" {
			names = append(names, t.Name)
		}
	}
	if names == nil {
		return ""
	}
	return "TRUNCATE " + strings.Join(names, ", ") + " CASCADE;"
}

// refillSQL inserts into all written tables in one statement, at whose end the
// foreign keys hold. The triggers of the quiet ones are off meanwhile.
func (s *snapshot) refillSQL(quiet []*table) string {
	var inserts []string
	var before, fill, after string
	for _, t := range quiet {
		before += t.DisableTriggers
		after += t.EnableTriggers
	}
	for i, t := range s.tables {
		if !t.written || t.Blank || t.Kind == "S" {
			continue
		}
		target := strings.TrimSuffix(t.Name+" ("+t.Columns+")", " ()")
		inserts = append(inserts, fmt.Sprintf("t%d AS (INSERT INTO %s OVERRIDING SYSTEM VALUE TABLE %s)", i, target, t.Copy))
		if t.Analyzed {
			after += "ANALYZE " + t.Name + ";"
		}
	}
	if inserts != nil {
		fill = "WITH " + strings.Join(inserts, ", ") + " SELECT; SET CONSTRAINTS ALL IMMEDIATE;"
	}
	return before + s.truncateSQL() + fill + after
}

func (s *snapshot) column(ctx context.Context, sql string, args ...any) ([]string, error) {
	rows, _ := s.conn.Query(ctx, sql, args...)
	return pgx.CollectRows(rows, pgx.RowTo[string])
}
