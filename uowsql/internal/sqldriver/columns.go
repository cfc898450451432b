package sqldriver

import (
	"math"
	"reflect"
	"strconv"
	"strings"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"
)

// columns answers database/sql's questions about a result, without its connection.
type columns []column

type column struct {
	field    pgconn.FieldDescription
	typeName string // empty if pgx does not know the type
	scanType reflect.Type
	decode   decoder
}

func describe(types *pgtype.Map, fields []pgconn.FieldDescription) columns {
	all := make(columns, len(fields))
	for i, field := range fields {
		k, special := kinds[field.DataTypeOID]
		if !special {
			k = asText
		}
		all[i] = column{field: field, scanType: k.scanType, decode: k.decoder(types, field)}
		if known, ok := types.TypeForOID(field.DataTypeOID); ok {
			all[i].typeName = known.Name
		}
	}
	return all
}

func (c columns) Columns() []string {
	names := make([]string, len(c))
	for i := range c {
		names[i] = c[i].field.Name
	}
	return names
}

func (c columns) ColumnTypeScanType(i int) reflect.Type { return c[i].scanType }

func (c columns) ColumnTypeDatabaseTypeName(i int) string {
	if c[i].typeName == "" {
		return strconv.FormatUint(uint64(c[i].field.DataTypeOID), 10)
	}
	return strings.ToUpper(c[i].typeName)
}

// header is what the server adds to the modifier of numeric and of the character types.
const header = 4

// modifier returns a column's type, and what was in brackets after it, which is negative if nothing was.
func (c columns) modifier(i int) (oid uint32, modifier int64) {
	return c[i].field.DataTypeOID, int64(c[i].field.TypeModifier)
}

func (c columns) ColumnTypeLength(i int) (length int64, variable bool) {
	switch oid, length := c.modifier(i); {
	case oid != pgtype.TextOID && oid != pgtype.ByteaOID && oid != pgtype.VarcharOID && oid != pgtype.BPCharOID && oid != pgtype.VarbitOID:
		return 0, false
	case length < 0:
		return math.MaxInt64, true
	case oid == pgtype.VarbitOID:
		return length, true
	default:
		return length - header, true
	}
}

func (c columns) ColumnTypePrecisionScale(i int) (precision, scale int64, ok bool) {
	const low, microseconds = 1<<16 - 1, 6
	switch oid, modifier := c.modifier(i); oid {
	case pgtype.NumericOID:
		if modifier -= header; modifier >= 0 {
			return modifier >> 16, modifier & low, true
		}
	case pgtype.TimeOID, pgtype.TimetzOID, pgtype.TimestampOID, pgtype.TimestamptzOID, pgtype.IntervalOID:
		if digits := modifier & low; digits != low {
			return 0, digits, true
		}
		return 0, microseconds, true
	}
	return 0, 0, false
}
