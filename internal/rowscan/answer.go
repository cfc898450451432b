package rowscan

import (
	"encoding/binary"
	"errors"
	"strconv"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/failure"
)

// ErrGarbled is an answer that no server gives to the statement. A pooler that loses its server
// inside a row fills the rest of it with its own error message.
var ErrGarbled = failure.Lost(errors.New("the answer makes no sense, as when a pooler loses its server"))

// CheckWidth refuses a row that has fewer than least columns, or not those described.
func CheckWidth(rows pgx.Rows, least int) error {
	if n := len(rows.RawValues()); n < least || n != len(rows.FieldDescriptions()) {
		return ErrGarbled
	}
	return nil
}

// Int returns an integer column of the current row, which must lie between least and most.
func Int(rows pgx.Rows, column int, least, most int64) (n int64, err error) {
	if err := CheckWidth(rows, column+1); err != nil {
		return 0, err
	}
	switch raw := rows.RawValues()[column]; {
	case rows.FieldDescriptions()[column].Format == pgx.TextFormatCode:
		n, err = strconv.ParseInt(string(raw), 10, 64)
	case len(raw) == 4:
		n = int64(int32(binary.BigEndian.Uint32(raw)))
	case len(raw) == 8:
		n = int64(binary.BigEndian.Uint64(raw))
	default:
		return 0, ErrGarbled
	}
	if err != nil || n < least || n > most {
		return 0, ErrGarbled
	}
	return n, nil
}
