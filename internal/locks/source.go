package locks

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// source is the SQL that finds a statement's rows.
//
// Each row says which keys it answers, since only the server knows when two spellings are one
// key: a bit for each listed key, or the index of one entry, with a row for each that it answers.
type source struct {
	table, alias string
	answered     string // an expression
	from         string // with the WHERE clause
	params       int
}

func (s *Statement) source() *source {
	src := &source{table: s.table.Quoted(), alias: s.table.Alias()}
	for _, entries := range s.lookups() {
		if via := entries[0].via; via.where != "" {
			src.alias = via.Alias()
		}
	}
	switch listed := s.listed(); {
	case listed > 0:
		src.list(s.table, kindsOf(s.entries), listed)
	case s.mixed():
		src.answered, src.from = "pguow_found.pguow_n", src.union(s.table, s.lookups())
	default:
		src.answered, src.from = "pguow_keys.pguow_n - 1", src.join(s.entries)
	}
	return src
}

func (src *source) param() string {
	src.params++
	return "$" + strconv.Itoa(src.params)
}

func (src *source) columns(names []string) []string {
	columns := make([]string, len(names))
	for i, name := range names {
		columns[i] = src.alias + "." + Quote(name)
	}
	return columns
}

func (src *source) list(via *Table, kinds Kinds, count int) {
	columns := tuple(src.columns(via.match))
	keys, terms := make([]string, count), make([]string, count)
	for i := range keys {
		params := make([]string, len(via.match))
		for column := range params {
			params[column] = src.param() + kinds.Cast(column)
		}
		keys[i] = tuple(params)
		terms[i] = fmt.Sprintf("CASE WHEN %s = %s THEN %d ELSE 0 END", columns, keys[i], 1<<i)
	}
	src.answered = strings.Join(terms, " + ")
	src.from = fmt.Sprintf("%s AS %s WHERE %s IN (%s)%s", src.table, src.alias, columns, strings.Join(keys, ", "), via.Condition())
}

func (src *source) join(entries []entry) string {
	via, kinds := entries[0].via, kindsOf(entries)
	columns := src.columns(via.match)
	arrays, names := make([]string, len(columns)), make([]string, len(columns))
	for i, column := range columns {
		if cast := kinds.Cast(i); cast != "" {
			arrays[i] = src.param() + cast + "[]"
		} else {
			// The second operand only lends the parameter its type. The NULL makes that the base
			// type of a domain, whose checks would refuse a key that is merely missing.
			arrays[i] = fmt.Sprintf("coalesce(%s, ARRAY(SELECT coalesce(%s, NULL) FROM %s AS %s LIMIT 0))", src.param(), column, src.table, src.alias)
		}
		names[i] = "pguow_k" + strconv.Itoa(i)
	}
	return fmt.Sprintf("%s AS %s JOIN unnest(%s) WITH ORDINALITY AS pguow_keys(%s, pguow_n) ON %s = %s%s",
		src.table, src.alias, strings.Join(arrays, ", "), strings.Join(names, ", "), tuple(columns), tuple(names), via.Condition())
}

// union lets each lookup find rows through its own index, and joins them to the table by its key.
// The join repeats the lookup's test, because the server rechecks only the join after a wait.
func (src *source) union(table *Table, lookups [][]entry) string {
	carried := slices.Clone(table.columns)
	for _, entries := range lookups {
		carried = append(carried, entries[0].via.match...)
	}
	same := func(names []string) string {
		found := make([]string, len(names))
		for i, name := range names {
			found[i] = "pguow_c" + strconv.Itoa(slices.Index(carried, name))
		}
		return tuple(src.columns(names)) + " = " + tuple(found)
	}
	selected := src.columns(carried)
	for i := range selected {
		selected[i] += " AS pguow_c" + strconv.Itoa(i)
	}
	var branches, tests []string
	for i, entries := range lookups {
		from := src.join(entries)
		branches = append(branches, fmt.Sprintf("SELECT %d AS pguow_lookup, pguow_keys.pguow_n + %s::int8 AS pguow_n, %s FROM %s",
			i, src.param(), strings.Join(selected, ", "), from))
		tests = append(tests, fmt.Sprintf("WHEN %d THEN %s%s", i, same(entries[0].via.match), entries[0].via.Condition()))
	}
	return fmt.Sprintf("%s AS %s JOIN (%s OFFSET 0) AS pguow_found ON %s AND CASE pguow_lookup %s END",
		src.table, src.alias, strings.Join(branches, " UNION ALL "), same(table.columns), strings.Join(tests, " "))
}
