package sqldriver

import (
	"cmp"
	"database/sql/driver"
	"fmt"
	"io"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/querier"
)

// rows touches the connection, its buffer and its types only through the querier, which knows when those are someone else's.
type rows struct {
	columns
	open  pgx.Rows
	ahead bool // open stands on a row that the caller has not had
}

// newRows reads one row ahead, so that a statement which fails at once does so in Query.
func newRows(open pgx.Rows) (driver.Rows, error) {
	r := &rows{open: open}
	err := querier.Borrow(open, func(raw pgx.Rows) error {
		r.columns = describe(raw.Conn().TypeMap(), raw.FieldDescriptions())
		return nil
	})
	r.ahead = open.Next()
	if err = cmp.Or(open.Err(), err); err != nil {
		open.Close()
		return nil, forCaller(err)
	}
	return r, nil
}

func (r *rows) Next(dest []driver.Value) error {
	if !r.ahead && !r.open.Next() {
		return cmp.Or(forCaller(r.open.Err()), io.EOF)
	}
	r.ahead = false
	return querier.Borrow(r.open, func(raw pgx.Rows) (err error) {
		for i, src := range raw.RawValues() {
			if dest[i] = nil; src == nil {
				continue
			}
			if dest[i], err = r.columns[i].decode(src); err != nil {
				return fmt.Errorf("uowsql: reading column %q: %w", r.columns[i].field.Name, err)
			}
		}
		return nil
	})
}

func (r *rows) Close() error {
	r.open.Close()
	return forCaller(r.open.Err())
}

// noRows is the answer to a statement that is not sent.
type noRows struct{ columns }

func (noRows) Next([]driver.Value) error { return io.EOF }
func (noRows) Close() error              { return nil }
