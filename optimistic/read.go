package optimistic

import (
	"context"
	"errors"
	"reflect"

	"github.com/georgysavva/scany/v2/pgxscan"
	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/locks"
	"github.com/pguow/pguow/internal/rowscan"
)

// Get reads the row with key, and locks nothing. With no such row the error matches [ErrNotFound].
func (t Table[T, K]) Get(ctx context.Context, q pgxscan.Querier, key K) (T, error) {
	return t.get(ctx, q, key, &locks.Intent{})
}

func (t Table[T, K]) get(ctx context.Context, q pgxscan.Querier, key K, intent *locks.Intent) (T, error) {
	var row, zero T
	if err := t.check(q); err != nil {
		return zero, err
	}
	request := t.m.table.Lock(locks.KeyShare, reflect.ValueOf([]K{key})) // only to encode the key
	if err := request.Err(); err != nil {
		return zero, err
	}
	// A first read also learns the generated columns, which spares the first Update a statement.
	var generated []string
	learn := t.m.generated.Load() == nil
	n, err := t.m.read(ctx, q, intent, t.m.getSQL(request.Keys()[0], learn), func(rows pgx.Rows) error {
		var scanner rowscan.Scanner
		scanner.Reset(rows, 1)
		if err := rows.Scan(append([]any{&generated}, make([]any, len(t.m.fields))...)...); err != nil {
			return err
		}
		return scanner.Scan(&row)
	})
	switch {
	case err != nil:
		return zero, err
	case n == 0:
		return zero, t.m.notFound(request.Keys()[0])
	case n > 1:
		return zero, t.m.explain(errors.New("several rows have one key: declare the table by a unique key"))
	case learn:
		t.m.generated.Store(&generated)
	}
	return row, nil
}

var errCheckOutside = errors.New("a lock taken outside a transaction is gone at once: call Check with the Tx, not a pool")

// Check guards a row that was read and will not be written: it share-locks the row until the
// transaction ends, and fails with [ErrConflict] if the row has changed. It refuses a pool.
func (t Table[T, K]) Check(ctx context.Context, tx pgxscan.Querier, row T) error {
	if err := t.check(tx); err != nil {
		return err
	}
	target, err := t.target(locks.Share, row)
	if err != nil {
		return err
	}
	var stored *int64
	intent := &locks.Intent{Request: target.lock, Outside: errCheckOutside}
	n, err := t.m.read(ctx, tx, intent, t.m.checkSQL(target), func(rows pgx.Rows) error { return rows.Scan(&stored) })
	if err != nil {
		return err
	}
	return t.m.compare(target, 0, n > 0, stored)
}
