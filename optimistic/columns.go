package optimistic

import (
	"context"
	"encoding/json"
	"fmt"
	"reflect"
	"slices"

	"github.com/georgysavva/scany/v2/pgxscan"
	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/locks"
	"github.com/pguow/pguow/internal/rowscan"
)

// maxColumns is PostgreSQL's limit for a table.
const maxColumns = 1600

// fieldSet is a set of indexes into a mapping's data.
type fieldSet [maxColumns / 64]uint64

func (s *fieldSet) add(i int)      { s[i/64] |= 1 << (i % 64) }
func (s *fieldSet) has(i int) bool { return s[i/64]&(1<<(i%64)) != 0 }

// choice is the fields that an update is to write.
type choice struct {
	fields  fieldSet
	named   bool     // by the caller, so a generated one is an error and is not left out
	skipped []string // the generated columns that were left out
}

// named chooses columns, or with none every field.
func (m *mapping) named(columns []string) (choice, error) {
	c := choice{named: len(columns) > 0}
	for i, f := range m.data {
		if !c.named || slices.Contains(columns, f.Column) {
			c.fields.add(i)
		}
	}
	for _, name := range columns {
		if indexOf(m.data, name) < 0 && !slices.Contains(m.touched, name) {
			return c, m.explain(fmt.Errorf("cannot update %q: name a column that has a field, other than the key and the version", name))
		}
	}
	return c, nil
}

// changed chooses the fields in which two addressable rows differ.
func (m *mapping) changed(before, after reflect.Value) (c choice) {
	for i, f := range m.data {
		if !reflect.DeepEqual(valueOf(before, f).Addr().Interface(), valueOf(after, f).Addr().Interface()) {
			c.fields.add(i)
		}
	}
	return c
}

// writable returns c without generated columns, and asks the server for those if it must.
func (m *mapping) writable(ctx context.Context, q pgxscan.Querier, c choice) (choice, error) {
	if c.named {
		return c, nil
	}
	generated := m.generated.Load()
	if generated == nil {
		generated = new([]string)
		read := func(rows pgx.Rows) error { return readGenerated(rows, generated) }
		if _, err := m.read(ctx, q, &locks.Intent{}, m.generatedStatement(), read); err != nil {
			return c, err
		}
		m.generated.Store(generated)
	}
	var w choice
	for i, f := range m.data {
		switch {
		case !c.fields.has(i):
		case slices.Contains(*generated, f.Column):
			w.skipped = append(w.skipped, f.Column)
		default:
			w.fields.add(i)
		}
	}
	return w, nil
}

// readGenerated reads the first column of a row, which is JSON as text.
func readGenerated(rows pgx.Rows, generated *[]string) error {
	if rowscan.CheckWidth(rows, 1) != nil || json.Unmarshal(rows.RawValues()[0], generated) != nil {
		return rowscan.ErrGarbled
	}
	return nil
}
