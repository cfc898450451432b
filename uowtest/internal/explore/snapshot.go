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
	conn      *pgx.Conn
	tables    []*table
	sequences string // SQL that resets them all
	catalog   string // the result of catalogSQL

	script   string   // SQL that refills the written tables
	watched  []*table // the others
	watchSQL string   // gives a fingerprint for each of those
	prints   []string // its result
}

type table struct {
	Name            string // quoted
	Copy            string
	Kind            string // r: table, p: partitioned, m: materialized view
	Columns         string
	Analyzed        bool
	DisableTriggers string
	EnableTriggers  string

	written bool
}

const inScope = `n.nspname !~ '^(pg_|information_schema$)' AND ($1::text = '' OR n.nspname = $1::text)`

const tablesSQL = `
	SELECT c.oid::regclass::text, 'pg_temp.pguow_copy_' || c.oid, c.relkind::text,
		(SELECT coalesce(string_agg(quote_ident(attname), ', '), '') FROM pg_attribute
			WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped AND attgenerated = ''),
		EXISTS (SELECT FROM pg_stats WHERE schemaname = n.nspname AND tablename = c.relname),
		triggers.*
	FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace, LATERAL (
		SELECT coalesce(string_agg(format('ALTER TABLE ONLY %s DISABLE TRIGGER %I;', c.oid::regclass, tgname), ''), ''),
			coalesce(string_agg(format('ALTER TABLE ONLY %s ENABLE %s TRIGGER %I;', c.oid::regclass, CASE tgenabled WHEN 'A' THEN 'ALWAYS' END, tgname), ''), '')
		FROM pg_trigger WHERE tgrelid = c.oid AND NOT tgisinternal AND tgenabled IN ('O', 'A')) triggers
	WHERE c.relkind IN ('r', 'p', 'm') AND ` + inScope + ` ORDER BY c.oid`

const sequencesSQL = `
	SELECT format($$SELECT format('SELECT setval(%s, %%s, %%L);', last_value, is_called) FROM %s$$, c.oid, c.oid::regclass)
	FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace WHERE c.relkind = 'S' AND ` + inScope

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
	s := &snapshot{conn: conn}
	rows, _ := conn.Query(ctx, tablesSQL, onlySchema)
	var err error
	if s.tables, err = pgx.CollectRows(rows, pgx.RowToAddrOfStructByPos[table]); err != nil {
		return nil, err
	}
	readers, err := s.column(ctx, sequencesSQL, onlySchema)
	if err != nil {
		return nil, err
	}
	resets, err := s.column(ctx, strings.Join(readers, " UNION ALL "))
	if err != nil {
		return nil, err
	}
	s.sequences = strings.Join(resets, "")

	// Without row_security, a policy that would hide rows is an error.
	copying := "SET row_security = off; SET synchronous_commit = off; SET default_transaction_isolation = 'read committed';"
	for _, t := range s.tables {
		if t.written = t.Kind == "r"; t.written {
			copying += fmt.Sprintf("ALTER TABLE %[1]s SET (autovacuum_enabled = off); CREATE TABLE %s AS SELECT %s FROM ONLY %[1]s;", t.Name, t.Copy, t.Columns)
		}
	}
	// Refilling every table once shows that it works, and gives the first schedule the same start as the rest.
	if _, err := conn.Exec(ctx, copying+s.refillSQL()); err != nil {
		return nil, err
	}
	for _, t := range s.tables {
		t.written = false
	}
	if err := s.plan(ctx); err != nil {
		return nil, err
	}
	return s, conn.QueryRow(ctx, catalogSQL).Scan(&s.catalog)
}

// restore fails if the actors changed more than rows and sequences.
func (s *snapshot) restore(ctx context.Context) error {
	var catalog string
	if err := s.conn.QueryRow(ctx, catalogSQL).Scan(&catalog); err != nil || catalog != s.catalog {
		return cmp.Or(err, errors.New("the actors change more than rows and sequences"))
	}
	grew, err := s.markWritten(ctx)
	if err == nil && grew {
		err = errors.Join(s.markReferencing(ctx), s.plan(ctx))
	}
	if err == nil {
		_, err = s.conn.Exec(ctx, s.script)
	}
	return err
}

// markWritten marks the watched tables that have changed.
func (s *snapshot) markWritten(ctx context.Context) (grew bool, err error) {
	prints, err := s.column(ctx, s.watchSQL)
	if err != nil {
		return false, err
	}
	for i, t := range s.watched {
		if prints[i] != s.prints[i] {
			t.written, grew = true, true
		}
	}
	return grew, nil
}

// markReferencing has the server show which tables must be truncated along with the written ones.
func (s *snapshot) markReferencing(ctx context.Context) error {
	trial := "BEGIN;"
	for _, t := range s.tables {
		trial += t.DisableTriggers
	}
	_, err := s.conn.Exec(ctx, trial+s.truncateSQL())
	if err == nil {
		_, err = s.markWritten(ctx)
	}
	_, rollbackErr := s.conn.Exec(ctx, "ROLLBACK")
	return errors.Join(err, rollbackErr)
}

// plan builds the SQL for the tables as they are now marked.
func (s *snapshot) plan(ctx context.Context) (err error) {
	s.script = s.refillSQL() + s.sequences
	s.watched = slices.DeleteFunc(slices.Clone(s.tables), func(t *table) bool { return t.written || t.Kind == "p" })
	var prints []string
	for i, t := range s.watched {
		prints = append(prints, fmt.Sprintf(`SELECT %d, concat_ws(' ', pg_relation_filenode(%[2]s), pg_relation_size(%[2]s), sum(xmin::text::bigint)) FROM ONLY %s`,
			i, quoteLiteral(t.Name), t.Name))
	}
	s.watchSQL = ""
	if len(prints) > 0 {
		s.watchSQL = "SELECT print FROM (" + strings.Join(prints, " UNION ALL ") + ") tables (n, print) ORDER BY n"
	}
	s.prints, err = s.column(ctx, s.watchSQL)
	return err
}

func (s *snapshot) truncateSQL() string {
	var names []string
	for _, t := range s.tables {
		if t.written {
			names = append(names, t.Name)
		}
	}
	return "TRUNCATE " + strings.Join(names, ", ") + " CASCADE;"
}

// refillSQL inserts into all tables in one statement, at whose end the foreign keys hold.
func (s *snapshot) refillSQL() string {
	var inserts []string
	var before, after string
	for i, t := range s.tables {
		if t.written || t.Kind == "p" {
			before += t.DisableTriggers
			after += t.EnableTriggers
		}
		if t.written {
			target := strings.TrimSuffix(t.Name+" ("+t.Columns+")", " ()")
			inserts = append(inserts, fmt.Sprintf("t%d AS (INSERT INTO %s OVERRIDING SYSTEM VALUE TABLE %s)", i, target, t.Copy))
		}
		if t.written && t.Analyzed {
			after += "ANALYZE " + t.Name + ";"
		}
	}
	if len(inserts) == 0 {
		return ""
	}
	return before + s.truncateSQL() + "WITH " + strings.Join(inserts, ", ") + " SELECT; SET CONSTRAINTS ALL IMMEDIATE;" + after
}

func (s *snapshot) column(ctx context.Context, sql string, args ...any) ([]string, error) {
	if sql == "" {
		return nil, nil
	}
	rows, _ := s.conn.Query(ctx, sql, args...)
	return pgx.CollectRows(rows, pgx.RowTo[string])
}

func quoteLiteral(text string) string {
	return "E'" + strings.NewReplacer(`\`, `\\`, `'`, `''`).Replace(text) + "'"
}
