// Package rowscan reads table rows into structs with scany.
package rowscan

import (
	"github.com/georgysavva/scany/v2/dbscan"
	"github.com/georgysavva/scany/v2/pgxscan"
	"github.com/jackc/pgx/v5"
)

var lenient = must(dbscan.NewAPI(dbscan.WithAllowUnknownColumns(true)))

func must[T any](api T, err error) T {
	if err != nil {
		panic(err) // the options are constants
	}
	return api
}

// voidOID is the type of a result column that stands for one that the table lacks.
const voidOID = 2278

// Scanner reads rows whose first columns are pguow's own and whose others are a table's.
// It ignores columns that have no field, and those of type void.
type Scanner struct {
	rows    tail
	scanner *dbscan.RowScanner
}

// Reset points s at rows, whose current row has passed [CheckWidth] for the columns that are ours.
func (s *Scanner) Reset(rows pgx.Rows, ours int) {
	s.rows = tail{RowsAdapter: pgxscan.RowsAdapter{Rows: rows}, ours: ours}
	s.scanner = lenient.NewRowScanner(&s.rows)
}

// Has reports whether the table has a column.
func (s *Scanner) Has(column string) bool {
	for i, field := range s.rows.FieldDescriptions() {
		if field.Name == column && s.rows.shows(i) {
			return true
		}
	}
	return false
}

// Scan reads the current row into dst, which has the same type on each call.
func (s *Scanner) Scan(dst any) error { return s.scanner.Scan(dst) }

// tail shows scany the table's columns.
type tail struct {
	pgxscan.RowsAdapter
	ours    int
	targets []any

	// Room for the columns of a narrow table.
	fewNames   [8]string
	fewTargets [9]any
}

func (t *tail) shows(column int) bool {
	return column >= t.ours && t.FieldDescriptions()[column].DataTypeOID != voidOID
}

func (t *tail) Columns() ([]string, error) {
	names := t.fewNames[:0]
	for i, field := range t.FieldDescriptions() {
		if t.shows(i) {
			names = append(names, field.Name)
		}
	}
	return names, nil
}

func (t *tail) Scan(shown ...any) error {
	if t.targets == nil {
		t.targets = t.fewTargets[:]
	}
	t.targets = t.targets[:0]
	for i := range t.FieldDescriptions() {
		var target any // pgx skips nil
		if t.shows(i) && len(shown) > 0 {
			target, shown = shown[0], shown[1:]
		}
		t.targets = append(t.targets, target)
	}
	return t.Rows.Scan(t.targets...)
}
