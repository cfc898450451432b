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
	open    pgx.Rows
	pending bool             // open stands on a row that has not been decoded
	early   [][]driver.Value // rows that were read before the caller asked
	err     error            // what follows those
}

// newRows reads one row ahead, so that a statement which fails at once does so in Query.
func newRows(open pgx.Rows) (*rows, error) {
	r := &rows{open: open}
	err := querier.Borrow(open, func(raw pgx.Rows) error {
		r.columns = describe(raw.Conn().TypeMap(), raw.FieldDescriptions())
		return nil
	})
	r.pending = open.Next()
	if err = cmp.Or(open.Err(), err); err != nil {
		open.Close()
		return nil, forCaller(err)
	}
	return r, nil
}

// earlyBytes is about what a socket's buffer takes.
const earlyBytes = 256 << 10

// readEarly reads a small result to its end. The server commits a plain statement once it has sent the
// rows, read or not. One in a transaction of our making would keep its locks for as long as they stay open.
func (r *rows) readEarly() {
	for total := 0; total < earlyBytes; {
		row := make([]driver.Value, len(r.columns))
		size, err := r.read(row)
		if r.err = err; err != nil {
			return
		}
		r.early, total = append(r.early, row), total+size
	}
}

func (r *rows) Next(dest []driver.Value) error {
	if len(r.early) > 0 {
		copy(dest, r.early[0])
		r.early = r.early[1:]
		return nil
	}
	if r.err == nil {
		_, r.err = r.read(dest)
	}
	return r.err
}

// read decodes the next row, and returns its size on the wire.
func (r *rows) read(dest []driver.Value) (size int, err error) {
	const rowHeader, valueHeader = 7, 4
	if !r.pending && !r.open.Next() {
		return 0, cmp.Or(forCaller(r.open.Err()), io.EOF)
	}
	r.pending = false
	err = querier.Borrow(r.open, func(raw pgx.Rows) (err error) {
		for i, src := range raw.RawValues() {
			if dest[i], size = nil, size+valueHeader+len(src); src == nil {
				continue
			}
			if dest[i], err = r.columns[i].decode(src); err != nil {
				return fmt.Errorf("uowsql: reading column %q: %w", r.columns[i].field.Name, err)
			}
		}
		return nil
	})
	return rowHeader + size, err
}

func (r *rows) Close() error {
	r.open.Close()
	return forCaller(r.open.Err())
}

// noRows is the answer to a statement that is not sent.
type noRows struct{ columns }

func (noRows) Next([]driver.Value) error { return io.EOF }
func (noRows) Close() error              { return nil }
