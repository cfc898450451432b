package optimistic

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/pguow/pguow/internal/locks"
	"github.com/pguow/pguow/internal/rowscan"
)

// verb is what a statement does. The first column of each result is ours; a row's follow it.
type verb uint8

const (
	listGenerated verb = iota
	getRow
	getRowAndGenerated
	getVersion
	checkRow
	deleteRow
	updateRows
	findStale
)

// shape is all that a text depends on, given its mapping.
type shape struct {
	verb     verb
	kinds    locks.Kinds
	rows     int
	fields   fieldSet
	skips    bool // generated columns are left out
	revision string
}

// builder makes one text. Its parameters are numbered in the order in which they are asked for.
type builder struct {
	*mapping
	shape
	alias, from string
	written     []rowscan.Field
	params      int
}

func (m *mapping) build(sh shape) string {
	b := &builder{mapping: m, shape: sh, alias: m.table.Alias(), from: m.table.Quoted() + " AS " + m.table.Alias()}
	for i, f := range m.data {
		if sh.fields.has(i) {
			b.written = append(b.written, f)
		}
	}
	return b.sql() + sh.revision
}

func (b *builder) sql() string {
	switch b.verb {
	case listGenerated:
		return "SELECT to_json(" + b.generatedColumns() + ")::text"
	case getRow:
		return fmt.Sprintf("SELECT 0 AS pguow_row, %s FROM %s WHERE %s", b.selected(), b.from, b.hasKey())
	case getRowAndGenerated:
		return fmt.Sprintf("SELECT to_json(%[4]s)::text AS pguow_generated, %[1]s FROM %[2]s WHERE %[3]s", b.selected(), b.from, b.hasKey(), b.generatedColumns())
	case getVersion:
		return fmt.Sprintf("SELECT %s FROM %s WHERE %s", b.column(b.version), b.from, b.hasKey())
	case checkRow:
		return fmt.Sprintf("SELECT %s FROM %s WHERE %s FOR SHARE", b.column(b.version), b.from, b.hasKey())
	case deleteRow:
		return fmt.Sprintf("DELETE FROM %s WHERE %s RETURNING 0", b.from, b.isCurrent())
	case findStale:
		return b.findStale()
	}
	if b.rows == 1 {
		return b.updateOne()
	}
	return b.updateAll()
}

func (b *builder) param() string {
	b.params++
	return "$" + strconv.Itoa(b.params)
}

func list(fields []rowscan.Field, each func(int, rowscan.Field) string) string {
	items := make([]string, len(fields))
	for i, f := range fields {
		items[i] = each(i, f)
	}
	return strings.Join(items, ", ")
}

func (b *builder) column(f rowscan.Field) string { return b.alias + "." + locks.Quote(f.Column) }

func (b *builder) columns(fields []rowscan.Field) string {
	return list(fields, func(_ int, f rowscan.Field) string { return b.column(f) })
}

func (b *builder) selected() string { return b.columns(b.mapping.fields) }

func (b *builder) keyParams() string {
	return list(b.key, func(i int, _ rowscan.Field) string { return b.param() + b.kinds.Cast(i) })
}

// keyIs matches the row that has these values for a key, and passes the table's Where.
func (b *builder) keyIs(values string) string {
	return "(" + b.columns(b.key) + ") = (" + values + ")" + b.table.Condition()
}

func (b *builder) hasKey() string { return b.keyIs(b.keyParams()) }

func (b *builder) isCurrent() string {
	return b.hasKey() + " AND " + b.column(b.version) + " = " + b.param() + "::int8"
}

// generatedColumns is an expression for the columns that cannot be set.
func (b *builder) generatedColumns() string {
	return "ARRAY(SELECT attname::text FROM pg_attribute WHERE attrelid = " + b.param() +
		"::text::regclass AND NOT attisdropped AND (attgenerated <> '' OR attidentity = 'a'))"
}

// stillGenerated keeps an update from leaving out a column that a migration has made writable.
func (b *builder) stillGenerated() string {
	if !b.skips {
		return ""
	}
	return " AND " + b.param() + "::text[] <@ " + b.generatedColumns()
}

// assignments sets the written fields and the touched columns, and raises the version.
func (b *builder) assignments(value func(i int) string) string {
	var set []string
	for i, f := range b.written {
		set = append(set, locks.Quote(f.Column)+" = "+value(i))
	}
	for _, column := range b.touched {
		set = append(set, locks.Quote(column)+" = now()")
	}
	return strings.Join(append(set, locks.Quote(b.version.Column)+" = "+b.column(b.version)+" + 1"), ", ")
}

func (b *builder) updateOne() string {
	current := b.isCurrent()
	set := b.assignments(func(int) string { return b.param() })
	return fmt.Sprintf("UPDATE %s SET %s WHERE %s%s RETURNING 0 AS pguow_row, %s", b.from, set, current, b.stillGenerated(), b.selected())
}

// given is a WITH query of the rows' indexes (pguow_n), keys (pguow_k0…), versions (pguow_v) and
// written fields (pguow_c0…). The names stay clear of those in a condition.
func (b *builder) given() (query, sameKey string) {
	var names, types []string
	for i, f := range slices.Concat(b.key, b.written) {
		name := "pguow_k" + strconv.Itoa(i)
		if i >= len(b.key) {
			name = "pguow_c" + strconv.Itoa(i-len(b.key))
		}
		// A first row of NULLs lends each parameter its column's type. The planner drops the subquery.
		names, types = append(names, name), append(types, "CASE WHEN false THEN (SELECT "+b.column(f)+" FROM "+b.from+") END")
	}
	sameKey = b.keyIs(strings.Join(names[:len(b.key)], ", "))
	names, types = slices.Insert(names, len(b.key), "pguow_v"), slices.Insert(types, len(b.key), "NULL::int8")

	var text strings.Builder
	fmt.Fprintf(&text, "pguow_given (pguow_n, %s) AS (VALUES (0, %s)", strings.Join(names, ", "), strings.Join(types, ", "))
	for i := range b.rows {
		fmt.Fprintf(&text, ", (%d, %s, %s", i, b.keyParams(), b.param())
		for range b.written {
			text.WriteString(", " + b.param())
		}
		text.WriteByte(')')
	}
	return text.String() + ")", sameKey
}

// miscountMark stands in the error of a failed cast, by which the server undoes a write of too few or too many rows.
const miscountMark = "pguow-written:"

// updateAll is one statement, so that it is all or none outside a transaction too.
// It locks the rows in key order, and updates them only if each is at its version.
func (b *builder) updateAll() string {
	const count = "(SELECT count(pguow_v) FROM pguow_given)"
	given, sameKey := b.given()
	set := b.assignments(func(i int) string { return "pguow_c" + strconv.Itoa(i) })
	return fmt.Sprintf(`WITH %[1]s, pguow_locked AS MATERIALIZED (
	SELECT ROW(%[4]s) AS key, %[5]s = pguow_v AS current FROM %[2]s JOIN pguow_given ON %[3]s ORDER BY %[4]s FOR NO KEY UPDATE OF %[6]s),
pguow_written AS (UPDATE %[2]s SET %[7]s FROM pguow_given
	WHERE %[3]s AND (SELECT count(DISTINCT key) FROM pguow_locked WHERE current) = `+count+`%[8]s
	RETURNING pguow_n AS pguow_row, %[9]s)
SELECT * FROM pguow_written WHERE (SELECT ('`+miscountMark+`' || nullif(nullif(count(*), 0), `+count+`))::int FROM pguow_written) IS NULL`,
		given, b.from, sameKey, b.columns(b.key), b.column(b.version), b.alias, set, b.stillGenerated(), b.selected())
}

// findStale finds the first row that is missing or not at its version. Its comment keeps Pgpool-II from asking a standby.
func (b *builder) findStale() string {
	given, sameKey := b.given()
	return fmt.Sprintf(`/*NO LOAD BALANCE*/ WITH %[1]s SELECT pguow_n, %[5]s IS NOT NULL, %[4]s::int8 FROM pguow_given LEFT JOIN %[2]s ON %[3]s
WHERE pguow_v IS NOT NULL AND %[4]s IS DISTINCT FROM pguow_v ORDER BY pguow_n LIMIT 1`, given, b.from, sameKey, b.column(b.version), b.column(b.key[0]))
}
