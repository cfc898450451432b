package rowscan

import (
	"database/sql"
	"encoding"
	"reflect"
	"slices"

	"github.com/georgysavva/scany/v2/dbscan"
	"github.com/georgysavva/scany/v2/pgxscan"
	"github.com/jackc/pgx/v5"
)

var (
	asRow   = must(pgxscan.NewAPI(must(pgxscan.NewDBScanAPI())))
	asValue = must(pgxscan.NewAPI(must(pgxscan.NewDBScanAPI(dbscan.WithScannableTypes((*sql.Scanner)(nil), (*encoding.TextUnmarshaler)(nil))))))
)

// Strict returns what reads rows into a t as scany does by default, except that one column can also
// be read into a type such as time.Time. rowPointer says that t points to a row, and not to a nullable value.
func Strict(t reflect.Type, rows pgx.Rows) (api *pgxscan.API, rowPointer bool) {
	if columns := rows.FieldDescriptions(); len(columns) == 1 && isValue(Pointee(t), columns[0].Name) {
		return asValue, false
	}
	return asRow, t.Kind() == reflect.Pointer && t.Elem().Kind() == reflect.Struct
}

// isValue reports whether a t takes a column whole, and not into one of its fields.
func isValue(t reflect.Type, column string) bool {
	switch pointer := reflect.PointerTo(t); {
	case pointer.Implements(reflect.TypeFor[sql.Scanner]()):
		return true
	case pointer.Implements(reflect.TypeFor[encoding.TextUnmarshaler]()):
		return t.Kind() != reflect.Struct || !slices.Contains(Columns(t), column)
	}
	return false
}
