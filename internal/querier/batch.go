package querier

import (
	"cmp"
	"context"
	"errors"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pguow/pguow/internal/failure"
)

// batchResults is to a caller's batch what rows is to a query. The turn guards it.
//
// It runs the batch's callbacks itself. After an error on the client's side pgx would
// drop the server's errors in later statements, and those decide whether to retry.
type batchResults struct {
	pgx.BatchResults
	ctx    context.Context
	handle Handle
	unread []*pgx.QueuedQuery
	rows   *rows // the latest

	rejected error // the server's first error
	err      error // the first of any kind
	closed   bool
}

var (
	errBatchClosed = errors.New("uow: the batch is closed")
	errPanicked    = errors.New("uow: a callback of the batch panicked")
)

func (b *batchResults) note(err error) {
	if b.err = cmp.Or(b.err, err); b.rejected == nil && failure.Server(err) != nil {
		b.rejected = err
	}
}

func (b *batchResults) closeRows() {
	if b.rows != nil {
		b.rows.finish()
	}
}

// next moves on to the next answer, unless there has been an error.
func (b *batchResults) next() error {
	if b.closed {
		return cmp.Or(b.err, errBatchClosed)
	}
	if b.closeRows(); b.err == nil && len(b.unread) > 0 {
		b.unread = b.unread[1:]
	}
	return b.err
}

func (b *batchResults) Exec() (pgconn.CommandTag, error) {
	b.handle.Turn().Lock()
	defer b.handle.Turn().Unlock()
	if err := b.next(); err != nil {
		return pgconn.CommandTag{}, err
	}
	tag, err := b.BatchResults.Exec()
	b.note(err)
	return tag, err
}

func (b *batchResults) Query() (pgx.Rows, error) {
	b.handle.Turn().Lock()
	defer b.handle.Turn().Unlock()
	if err := b.next(); err != nil {
		return failedRows(err), err
	}
	raw, err := b.BatchResults.Query()
	if b.note(err); err != nil {
		return failedRows(err), err
	}
	if len(b.unread) > 0 {
		raw = &midBatchRows{Rows: raw}
	}
	b.rows = &rows{Rows: raw, handle: b.handle, batch: b}
	return b.rows, nil
}

func (b *batchResults) QueryRow() pgx.Row { return firstRow(b.Query()) }

func (b *batchResults) Close() error {
	b.handle.Turn().Lock()
	defer b.handle.Turn().Unlock()
	b.finish()
	return b.err
}

func (b *batchResults) finish() {
	for b.closeRows(); !b.closed && len(b.unread) > 0; b.closeRows() {
		if unread := len(b.unread); b.err == nil && b.unread[0].Fn != nil {
			if b.call(b.unread[0].Fn); len(b.unread) < unread || b.closed {
				continue
			}
		}
		b.unread = b.unread[1:]
		_, err := b.BatchResults.Exec()
		b.note(err)
	}
	if !b.closed {
		b.note(b.BatchResults.Close())
		b.closed, b.handle.Turn().cursor = true, nil
		b.err = b.handle.Settle(b.ctx, cmp.Or(b.rejected, b.err), false)
	}
}

// call lends the turn to a callback, for it to read its answer. The open batch keeps all else out.
func (b *batchResults) call(fn func(pgx.BatchResults) error) {
	err := errPanicked
	defer func() {
		b.handle.Turn().Lock()
		if err != nil && !b.closed {
			b.note(err)
			b.err = err // it may wrap the one that the callback met
		}
		if err == errPanicked { //nolint:errorlint // never wrapped
			b.finish()
		}
	}()
	b.handle.Turn().Unlock()
	err = fn(b)
}

func (b *batchResults) abandon() {
	if b.rows != nil {
		b.rows.abandon()
	}
	b.finish()
}

// midBatchRows keeps an error in scanning from pgx, which would read no further answer after one.
type midBatchRows struct {
	pgx.Rows
	err error
}

func (r *midBatchRows) Scan(dest ...any) error {
	var scanner pgx.RowScanner
	if len(dest) == 1 {
		scanner, _ = dest[0].(pgx.RowScanner)
	}
	if scanner != nil {
		r.err = scanner.ScanRow(r)
	} else {
		r.err = pgx.ScanRow(r.Conn().TypeMap(), r.FieldDescriptions(), r.RawValues(), dest...)
	}
	return r.err
}

func (r *midBatchRows) Err() error { return cmp.Or(r.Rows.Err(), r.err) }
