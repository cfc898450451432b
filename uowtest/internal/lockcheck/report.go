package lockcheck

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/pguow/pguow/internal/locks"
)

// key is equal for the waits that one declaration mends.
func (w wait) key(o order) string {
	return fmt.Sprint(w.unit, " ", w.change.at, " ", o.place(w.change))
}

// pair tells apart those of one key that the lock order may judge differently.
func (w wait) pair(o order) string { return fmt.Sprint(" ", w.flaw, " ", o.place(w.other)) }

// report shows no key and no other value of a row.
func (w wait) report(o order) string {
	var text strings.Builder
	table, other := o.place(w.change), o.place(w.other)
	fmt.Fprintf(&text, "%s could deadlock: at %v it changes a row of %v", w.unit, w.change.at, table)
	if w.change.indirect {
		text.WriteString(", through a trigger or a cascade,")
	}
	switch w.flaw {
	case unheld:
		fmt.Fprintf(&text, " that it has not locked, while it holds a row of %v", other)
	case tooWeak:
		fmt.Fprintf(&text, " that it holds only %v, and the change needs %v", w.had, w.change.mode)
	case lockAfter:
		fmt.Fprintf(&text, " that it has not locked, and then at %v waits for a row of %v", w.other.at, other)
	case afterRestart:
		fmt.Fprintf(&text, " that it has not locked, and a restart would first take the lock on %v from %v", other, w.other.at)
	}
	for _, g := range w.held {
		fmt.Fprintf(&text, "\n  held: %s", g.describe(o))
	}
	advice := []string{w.change.advice(o)}
	if w.other.declared == nil && w.flaw == unheld {
		advice = append(advice, w.other.advice(o))
	}
	for _, line := range slices.Compact(advice) {
		text.WriteString("\n  " + line)
	}
	if w.flaw != tooWeak && table.Name() != other.Name() {
		for _, t := range []*locks.Table{table, other} {
			if t.Columns() == nil {
				fmt.Fprintf(&text, "\n  no unit has declared %v yet, so it is taken to have rank 0", t)
			}
		}
	}
	return text.String()
}

func (g *group) describe(o order) string {
	rows, how := strconv.Itoa(g.rows)+" rows", "declared"
	if g.blind != nil {
		rows = "rows"
	} else if g.rows == 1 {
		rows = "1 row"
	}
	if g.declared == nil {
		how = "by changing it"
		if g.rows > 1 {
			how = "by changing them"
		}
	}
	return fmt.Sprintf("%s of %v %v, %s at %v", rows, o.place(g), g.mode, how, g.at)
}

// advice gives the declaration that would lock the changed rows.
func (g *group) advice(o order) string {
	table, root := o.place(g), g.table.root()
	if root.key == nil {
		root = g.table
	}
	columns, keyType := table.Columns(), "K"
	if columns == nil {
		columns = root.key
	}
	if columns == nil {
		return noKey(g.table.root())
	}
	if slices.Equal(columns, root.key) {
		keyType = goType(root.keyTypes)
	}
	arguments := strconv.Quote(table.String())
	for _, column := range columns {
		arguments += ", " + strconv.Quote(column)
	}
	rank, method := "", "ForNoKeyUpdate"
	if table.Rank() != 0 {
		rank = fmt.Sprintf(".WithRank(%d)", table.Rank())
	}
	if g.mode == locks.Update {
		method = "ForUpdate"
	}
	text := fmt.Sprintf("declare: lockorder.NewTable[%s](%s)%s.%s(keys...)", keyType, arguments, rank, method)
	if g.indirect {
		text += ", or find the rows by another column with lockorder.By"
	}
	return text
}

func noKey(r *relation) string {
	return fmt.Sprintf("%v has no key, so no unit can declare its rows: give it a primary key", r)
}

func goType(types []string) string {
	if len(types) > 1 {
		return "K"
	}
	switch types[0] {
	case "smallint", "integer", "bigint":
		return "int64"
	case "uuid":
		return "uuid.UUID"
	case "bytea":
		return "[]byte"
	case "date", "timestamp with time zone", "timestamp without time zone":
		return "time.Time"
	}
	return "string"
}
