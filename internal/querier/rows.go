package querier

import (
	"cmp"
	"errors"
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pguow/pguow/internal/failure"
)

// rows keeps a handle busy until it is closed, reports its error to the handle, and never
// touches the connection afterwards, when that may be someone else's. The turn guards it.
type rows struct {
	pgx.Rows
	handle    Handle
	statement single                    // or else
	batch     *batchResults             // the caller's batch that the rows are part of
	fields    []pgconn.FieldDescription // a copy for after the end: pgx reuses its own
	closed    bool
	err       error
}

var errRowsClosed = errors.New("uow: the rows are closed")

func failedRows(err error) pgx.Rows {
	failed, _ := pgx.FailedBatchResults(&pgx.Batch{}, err).Query()
	return failed
}

func (r *rows) lock() *Turn {
	turn := r.handle.Turn()
	turn.Lock()
	return turn
}

func (r *rows) finish() {
	if r.closed {
		return
	}
	if r.closed = true; r.Rows.Err() == nil {
		r.fields = slices.Clone(r.Rows.FieldDescriptions())
	}
	r.Rows.Close()
	if r.err = r.Rows.Err(); r.batch != nil {
		r.batch.note(r.err)
		return
	}
	r.handle.Turn().cursor = nil
	r.err = r.statement.finish(r.handle, r.Rows.CommandTag(), r.err)
}

func (r *rows) abandon() {
	if !r.closed {
		r.finish()
		r.err = cmp.Or(r.err, failure.ErrTxDone) // or a late reader would take what it got for all
	}
}

func (r *rows) Close() {
	defer r.lock().Unlock()
	r.finish()
}

func (r *rows) Next() bool {
	defer r.lock().Unlock()
	if !r.closed && !r.Rows.Next() {
		r.finish()
	}
	return !r.closed
}

func (r *rows) Err() error {
	defer r.lock().Unlock()
	if r.closed {
		return r.err
	}
	return r.Rows.Err()
}

func (r *rows) Scan(dest ...any) error {
	defer r.lock().Unlock()
	if r.closed {
		return cmp.Or(r.err, errRowsClosed)
	}
	err := r.Rows.Scan(dest...)
	if err != nil {
		r.finish()
	}
	return err
}

func (r *rows) Values() ([]any, error) {
	defer r.lock().Unlock()
	if r.closed {
		return nil, cmp.Or(r.err, errRowsClosed)
	}
	values, err := r.Rows.Values()
	if err != nil {
		r.finish()
	}
	return values, err
}

func (r *rows) RawValues() [][]byte {
	defer r.lock().Unlock()
	if r.closed {
		return nil
	}
	return r.Rows.RawValues()
}

func (r *rows) FieldDescriptions() []pgconn.FieldDescription {
	defer r.lock().Unlock()
	if r.closed {
		return r.fields
	}
	return r.Rows.FieldDescriptions()
}

func (r *rows) CommandTag() pgconn.CommandTag {
	defer r.lock().Unlock()
	return r.Rows.CommandTag()
}

func (r *rows) Conn() *pgx.Conn { return r.handle.Expose() }

// Borrow shows fn pgx's own rows behind those of [Querier.Query], while their connection is surely theirs.
func Borrow(open pgx.Rows, fn func(pgx.Rows) error) error {
	r, ok := open.(*rows)
	if !ok {
		return open.Err()
	}
	defer r.lock().Unlock()
	if r.closed {
		return cmp.Or(r.err, errRowsClosed)
	}
	return fn(r.Rows)
}

// row is the first of some rows.
type row struct{ rows pgx.Rows }

// firstRow drops the error, which the rows carry too.
func firstRow(rows pgx.Rows, _ error) pgx.Row { return row{rows} }

func (r row) Scan(dest ...any) error {
	defer r.rows.Close()
	for _, d := range dest {
		if _, borrowed := d.(*pgtype.DriverBytes); borrowed {
			return errors.New("uow: QueryRow cannot scan into *pgtype.DriverBytes, which would outlive its row: use Query")
		}
	}
	if !r.rows.Next() {
		return cmp.Or(r.rows.Err(), pgx.ErrNoRows)
	}
	err := r.rows.Scan(dest...)
	r.rows.Close()
	return cmp.Or(err, r.rows.Err())
}
