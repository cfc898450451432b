package sqldriver

import (
	"database/sql/driver"
	"reflect"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"
)

// kind is how a type of the server looks to database/sql. pgx's stdlib sets the standard, and
// keeps its own conversions private, so a test compares the two.
type kind struct {
	format   int16
	scanType reflect.Type
	decoder  func(*pgtype.Map, pgconn.FieldDescription) decoder
}

type decoder func(src []byte) (driver.Value, error)

// kindOf is for a type that pgx scans into a T, and that is declared to scan into a Shown.
func kindOf[Shown, T any](format int16, value func(T) (driver.Value, error)) kind {
	return kind{format, reflect.TypeFor[Shown](), func(types *pgtype.Map, field pgconn.FieldDescription) decoder {
		target := new(T)
		plan := types.PlanScan(field.DataTypeOID, field.Format, target)
		return func(src []byte) (driver.Value, error) {
			if err := plan.Scan(src, target); err != nil {
				return nil, err
			}
			return value(*target)
		}
	}}
}

func itself[T any](v T) (driver.Value, error)            { return v, nil }
func integer[T int16 | int32](v T) (driver.Value, error) { return int64(v), nil }
func float(v float32) (driver.Value, error)              { return float64(v), nil }

const binary, text = pgx.BinaryFormatCode, pgx.TextFormatCode

var (
	// asText is any type that kinds lacks: the server's own text for it.
	asText   = kindOf[string](text, itself[string])
	document = kindOf[string](text, itself[[]byte])
	id       = kindOf[string](binary, pgtype.Uint32.Value)

	kinds = map[uint32]kind{
		pgtype.BoolOID:        kindOf[bool](binary, itself[bool]),
		pgtype.ByteaOID:       kindOf[[]byte](binary, itself[[]byte]),
		pgtype.Int2OID:        kindOf[int16](binary, integer[int16]),
		pgtype.Int4OID:        kindOf[int32](binary, integer[int32]),
		pgtype.Int8OID:        kindOf[int64](binary, itself[int64]),
		pgtype.Float4OID:      kindOf[float32](binary, float),
		pgtype.Float8OID:      kindOf[float64](binary, itself[float64]),
		pgtype.NumericOID:     kindOf[float64](text, itself[string]),
		pgtype.DateOID:        kindOf[time.Time](binary, pgtype.Date.Value),
		pgtype.TimestampOID:   kindOf[time.Time](binary, pgtype.Timestamp.Value),
		pgtype.TimestamptzOID: kindOf[time.Time](binary, pgtype.Timestamptz.Value),
		pgtype.JSONOID:        document,
		pgtype.JSONBOID:       document,
		pgtype.XMLOID:         document,
		pgtype.OIDOID:         id,
		pgtype.CIDOID:         id,
		pgtype.XIDOID:         id,
	}

	resultFormats = func() pgx.QueryResultFormatsByOID {
		formats := pgx.QueryResultFormatsByOID{}
		for oid, k := range kinds {
			formats[oid] = k.format
		}
		return formats
	}()
)
