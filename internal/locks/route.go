package locks

import (
	"bytes"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/citus"
	"github.com/pguow/pguow/internal/rowscan"
)

// Citus locks rows of one shard at a time, so the statement of a sharded table becomes a series
// of stops, one for each key, in the order of the key. Where Go cannot know that order or the
// shard, a find goes first: it reads the rows' keys, sorted by the server, and locks nothing.

// maxStops is the most keys, and the most rows, of one sharded table in one set.
const maxStops = 10_000

// route is the way through the shards of one statement.
type route struct {
	stops []stop
	into  *filler
	first int // the number that the filler gave to the first row of the latest stop
	last  int // the greatest that it has given: a second stop at a row may return fewer
}

// stop locks what one entry names, or one row that was found for it.
type stop struct {
	one     Statement
	entry   int
	sameRow bool // as the stop before, which was for another entry
}

// On fits the plan to a server. The steps that it returns must have run before Steps is called.
// Call it after all else that changes the plan.
func (p Plan) On(server *citus.Server) (finds []Step, err error) {
	for i := range p {
		s := &p[i]
		if s.server = server; s.table != advisory {
			s.spread, s.onWorkers = server.Table(s.table.name)
		}
		if s.spread.Sharded && len(s.entries) > maxStops {
			return nil, s.tooManyStops()
		}
	}
	if !server.Loaded() {
		return nil, nil
	}
	// Only lockAll can be enforced stop by stop.
	if slices.ContainsFunc(p, func(s Statement) bool { return s.sharded() && (!s.locksAll() || !s.routable()) }) {
		for i := range p {
			p[i].enforce = false
		}
	}
	return p.finds(), nil
}

// Enforced reports whether the plan needs no Finish. [Plan.On] may undo [Plan.Enforce].
func (p Plan) Enforced() bool { return len(p) == 0 || p[0].enforce }

func (s *Statement) sharded() bool { return s.spread.Sharded && len(s.entries) > 0 }

// hasSelection reports whether the table is sharded, and has each column that Into wants. Citus plans a query of
// one table much faster than the join which lets a column be absent.
func (s *Statement) hasSelection() bool {
	return s.sharded() && !slices.ContainsFunc(s.selection().names(), func(name string) bool { return !slices.Contains(s.spread.Columns, name) })
}

func (s *Statement) tooManyStops() error {
	return fmt.Errorf("lockorder: %v is distributed by Citus, which takes a statement for each row, and the limit is 10,000 in one set: split the work with Batches", s.table)
}

// finds routes each sharded statement, or returns the step that will.
func (p Plan) finds() (steps []Step) {
	for i := range p {
		s := &p[i]
		if !s.sharded() {
			continue
		}
		if s.route = new(route); !s.routable() {
			steps = append(steps, find{s})
			continue
		}
		s.route.stops = make([]stop, len(s.entries))
		for i, e := range s.entries {
			s.route.stops[i] = s.stopAt(i, e.via, e.key)
		}
	}
	return steps
}

// routable reports whether the entries alone tell the shards and the order.
func (s *Statement) routable() bool {
	for i, e := range s.entries {
		if !e.via.routes(s.spread) || e.via.by && len(s.entries) > 1 {
			return false
		}
		if before := s.entries[max(i-1, 0)]; i > 0 && (before.via.lookup != e.via.lookup || !sortsAlike(before.key, e.key)) {
			return false
		}
	}
	return true
}

// routes reports whether each of t's keys leads to one shard.
func (t *Table) routes(spread citus.Table) bool {
	return !spread.Sharded || slices.Contains(t.match, spread.Column) || spread.Column == "" && !t.by
}

// sortsAlike reports whether the server orders two keys as their bytes do.
func sortsAlike(a, b Key) bool {
	for a != "" {
		var x, y part
		x, a = a.cut()
		y, b = b.cut()
		if x != y {
			return x.kind() == y.kind() && x.kind() != kindText
		}
	}
	return true
}

func (s *Statement) stopAt(i int, via *Table, key Key) stop {
	one := *s
	one.table, one.route, one.entries = via, nil, []entry{{via: via, key: key, required: true}}
	return stop{one: one, entry: i}
}

// find makes the stops from the rows that match now.
type find struct{ *Statement }

func (s find) Query() (string, []any) { return s.sql(toFind), s.keyArgs() }

// pins returns the columns by which a stop names a row that was found.
func (s *Statement) pins() []string {
	if s.spread.Column == "" || slices.Contains(s.table.columns, s.spread.Column) {
		return s.table.columns
	}
	return append(slices.Clip(s.table.columns), s.spread.Column)
}

func findSQL(src *source, pins []string) string {
	return fmt.Sprintf("SELECT %s, %s::text AS pguow_pin FROM %s ORDER BY %s",
		src.answered, strings.Join(src.columns(pins), "::text AS pguow_pin, "), src.from, strings.Join(src.columns(pins), ", "))
}

func (s find) Read(results pgx.BatchResults) error {
	pins, pinned := s.pins(), make(map[*Table]*Table)
	var previous []byte
	var served []int // the entries that have a stop at this row
	return eachRow(results, func(rows pgx.Rows) error {
		answered, err := s.answered(nil, rows)
		if err != nil {
			return err
		} else if err := rowscan.CheckWidth(rows, 1+len(pins)); err != nil {
			return err
		}
		values := rows.RawValues()[1 : 1+len(pins)] // text is the same in both formats
		if row := bytes.Join(values, []byte{0}); !bytes.Equal(row, previous) {
			previous, served = row, served[:0]
		}
		for _, i := range answered {
			if slices.Contains(served, i) {
				continue // a key that is not unique
			}
			e := s.entries[i]
			if pinned[e.via] == nil {
				pinned[e.via] = e.via.pinnedBy(pins)
			}
			key, err := pinnedKey(e, pins, values)
			switch {
			case err != nil:
				return err
			case len(pinned[e.via].match) > maxKeyColumns:
				return fmt.Errorf("on Citus the key and the columns of By may be %d columns together", maxKeyColumns)
			case len(s.route.stops) == maxStops:
				return s.tooManyStops()
			}
			at := s.stopAt(i, pinned[e.via], key)
			at.sameRow, served = len(served) > 0, append(served, i)
			s.route.stops = append(s.route.stops, at)
		}
		return nil
	})
}

// pinnedBy returns t with its rows named by those columns too. It shares t's cache of statements.
func (t *Table) pinnedBy(pins []string) *Table {
	pinned := *t
	pinned.match = slices.Clip(t.match)
	for _, column := range pins {
		if !slices.Contains(t.match, column) {
			pinned.match, pinned.pins = append(pinned.match, column), pinned.pins+column+"\x00"
		}
	}
	return &pinned
}

// pinnedKey is e's key in the table that pinnedBy returns.
func pinnedKey(e entry, pins []string, values [][]byte) (_ Key, err error) {
	key := []byte(e.key)
	for i, column := range pins {
		switch {
		case slices.Contains(e.via.match, column):
		case values[i] == nil:
			return "", fmt.Errorf("a row has NULL in the key column %q, and on Citus it is locked by its key: declare the column NOT NULL", column)
		default:
			if key, err = appendText(key, string(values[i])); err != nil {
				return "", rowscan.ErrGarbled
			}
		}
	}
	return Key(key), nil
}

func (s *Statement) appendStops(steps []Step) []Step {
	s.route.into = s.newFiller()
	for i := range s.route.stops {
		if at := &s.route.stops[i]; s.enforce {
			steps = append(steps, lockAll{&at.one})
		} else {
			at.one.whenTaken = s.whenTaken
			steps = append(steps, lockStop{lock{s}, at})
		}
	}
	return steps
}

// lockStop is the part of a lock that one stop takes.
type lockStop struct {
	lock
	at *stop
}

func (s lockStop) Query() (string, []any) { return lock{&s.at.one}.Query() }

func (s lockStop) Read(results pgx.BatchResults) error {
	into := s.route.into
	if into != nil {
		if s.route.last = max(s.route.last, into.row); !s.at.sameRow {
			s.route.first = s.route.last + 1
		}
		into.row = s.route.first - 1
	}
	return eachRow(results, func(rows pgx.Rows) error {
		if s.entries[s.at.entry].locked++; into == nil {
			return nil
		}
		return into.add(rows, []int{s.at.entry})
	})
}
