package locks

import (
	"fmt"
	"strings"

	"github.com/pguow/pguow/internal/sqlcache"
)

// SQL cannot raise an error, but a failed cast to integer quotes its input. These mark that input.
const (
	missingMark   = "pguow-missing:" // then 1 if a policy hid a row, or 0, and the keys
	takenMark     = "pguow-taken:"
	replacedMark  = "pguow-replaced:"
	unsureMark    = "pguow-unsure:"
	isolationMark = "pguow-isolation:"
)

const (
	advisoryKeys = ` FROM unnest($1::int8[]) WITH ORDINALITY AS k(id, n) WHERE ('` + isolationMark +
		`' || nullif(nullif(current_setting('transaction_isolation'), 'read committed'), 'read uncommitted'))::int IS NULL`
	advisoryWaitSQL    = `SELECT count(pg_advisory_xact_lock(id)::text)` + advisoryKeys
	advisoryTrySQL     = `SELECT n - 1` + advisoryKeys + ` AND pg_try_advisory_xact_lock(id)`
	advisoryEnforceSQL = `SELECT ('` + takenMark + `' || nullif(count(nullif(pg_try_advisory_xact_lock(id), true)), 0))::int` + advisoryKeys

	namesSQL = `SELECT attname::text FROM pg_catalog.pg_attribute WHERE attrelid = $1::text::regclass AND attnum > 0 AND NOT attisdropped`
)

// FOR KEY SHARE follows a row's uncommitted updates, and waits for a delete or a key change among
// them whatever NOWAIT or SKIP LOCKED say. Only lock_timeout ends that wait. The statement shortens
// it itself, once it has its table lock.
const (
	saveTimeoutSQL    = `SELECT set_config('pguow.lock_timeout', current_setting('lock_timeout'), true)`
	shortenTimeout    = ` AND (SELECT set_config('lock_timeout', '1', true)) IS NOT NULL`
	restoreTimeoutSQL = `SELECT set_config('lock_timeout', current_setting('pguow.lock_timeout'), true)`
)

// purpose is which of a statement's texts is meant.
type purpose uint8

const (
	toLock purpose = iota
	toLook
	toEnforce
	toLockAll
	toFind
)

// shape is all that a text depends on, given its one lookup.
type shape struct {
	purpose   purpose
	listed    int
	mode      Mode
	whenTaken reaction
	enforce   bool
	shortens  bool
	direct    bool // it does without a subquery, which is dear on Citus
	pins      string
	selection selection
	kinds     Kinds
	revision  string
}

func (s *Statement) sql(p purpose) string {
	sh := shape{purpose: p, listed: s.listed(), kinds: kindsOf(s.entries), pins: s.table.pins}
	switch p {
	case toLook:
		sh.direct = s.sharded()
	case toFind:
		sh.pins = s.spread.Column
	default:
		sh.mode, sh.whenTaken, sh.enforce, sh.shortens, sh.selection = s.mode, s.whenTaken, s.enforce, s.shortens(), s.selection()
	}
	if sh.selection != (selection{}) {
		sh.revision, sh.direct = sqlcache.Revision(s.table.name), s.hasSelection()
	}
	if s.mixed() {
		return s.build(sh)
	}
	return s.table.statements.Get(sh, s.build)
}

func (s *Statement) build(sh shape) string {
	src := s.source()
	switch {
	case sh.purpose == toLook && sh.direct:
		return fmt.Sprintf("SELECT %s, (%s)::int FROM %s", src.answered, policiesSQL(src.param()), src.from)
	case sh.purpose == toLook:
		return fmt.Sprintf("SELECT %s, (SELECT (%s)::int) FROM %s", src.answered, policiesSQL(src.param()), src.from)
	case sh.purpose == toFind:
		return findSQL(src, s.pins())
	case sh.purpose == toEnforce:
		return enforceSQL(src, s.table, sh)
	case sh.purpose == toLockAll:
		found, missing := missingSQL(src.param(), sh)
		return fmt.Sprintf("SELECT ('%s' || %s)::int FROM (SELECT %s AS found FROM (%s) AS locked) AS counted", unsureMark, missing, found, lockSQL(src, s.table, sh))
	case sh.enforce:
		return "SELECT count(*) FROM (" + lockSQL(src, s.table, sh) + ") AS locked"
	}
	return lockSQL(src, s.table, sh) + sh.revision
}

// policiesSQL is whether row security may let the role see a row and not lock it. A view may hide a policy.
// A worker of Citus may not find the table by that name.
func policiesSQL(table string) string {
	return fmt.Sprintf("row_security_active(to_regclass(%[1]s::text)) IS TRUE OR pg_get_viewdef(to_regclass(%[1]s::text)) IS NOT NULL", table)
}

func lockSQL(src *source, table *Table, sh shape) string {
	key := strings.Join(src.columns(table.columns), ", ")
	selected, from := src.answered+" AS pguow_key", src.from
	if sh.listed == 0 && sh.selection != (selection{}) {
		selected += ", ROW(" + key + ")::text AS pguow_row"
	}
	var absent []string
	if sh.selection.all {
		selected += ", " + src.alias + ".*"
	} else {
		for _, column := range sh.selection.names() {
			selected += ", " + Quote(column)
			absent = append(absent, "NULL::void AS "+Quote(column))
		}
	}
	if sh.shortens && sh.whenTaken != wait {
		from += shortenTimeout
	}
	// The server sorts before it locks, whatever the plan.
	sql := fmt.Sprintf("SELECT %s FROM %s ORDER BY %s %v OF %s%s", selected, from, key, sh.mode, src.alias,
		[...]string{restart: " NOWAIT", refuse: " NOWAIT", skip: " SKIP LOCKED"}[sh.whenTaken])
	if absent == nil || sh.direct {
		return sql
	}
	// A name that the table lacks resolves in the outer query, to a type that no column can have.
	return fmt.Sprintf("SELECT locked.* FROM (SELECT %s) AS absent, LATERAL (%s) AS locked", strings.Join(absent, ", "), sql)
}

// enforceSQL locks the rows again under a new snapshot, without waiting, and raises an error if
// a key has no row. A row that it sees and does not get was replaced just now, unless a policy hid it.
func enforceSQL(src *source, table *Table, sh shape) string {
	if sh.whenTaken == wait {
		sh.whenTaken = restart
	}
	required, complete, name := src.param(), src.param(), src.param()
	found, missing := missingSQL(required, sh)
	return fmt.Sprintf(`SELECT (CASE WHEN fewer AND NOT (%s) THEN '%s' ELSE '%s' || fewer::int || ',' || %s END)::int
FROM (SELECT %s AS found, count(*) < %s::int8 AND count(*) < (SELECT count(*) FROM %s) AS fewer FROM (%s) AS locked) AS counted`,
		policiesSQL(name), replacedMark, missingMark, missing, found, complete, src.from, lockSQL(src, table, sh))
}

// missingSQL returns an aggregate of the keys that were locked, and an expression
// on that, under the name found, which lists the required ones that were not.
func missingSQL(required string, sh shape) (found, missing string) {
	if sh.listed > 0 {
		return "coalesce(bit_or(pguow_key), 0)", fmt.Sprintf("nullif(%s::int8 & ~found, 0)", required)
	}
	const list = "(SELECT string_agg(n::text, ',') FROM (SELECT unnest(%s::int8[]) AS n EXCEPT SELECT unnest(found) ORDER BY 1 LIMIT 1000) AS missing)"
	return "array_agg(pguow_key)", fmt.Sprintf(list, required)
}
