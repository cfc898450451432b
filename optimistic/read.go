package optimistic

import (
	"context"
	"errors"
	"reflect"

	"github.com/georgysavva/scany/v2/pgxscan"
	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/locks"
)

// Get reads the row with key, and locks nothing. With no such row the error matches [ErrNotFound].
func (t Table[T, K]) Get(ctx context.Context, q pgxscan.Querier, key K) (T, error) {
	row := make([]T, 1)
	return only(row, t.get(ctx, q, key, &locks.Intent{}, row))
}

// get reads the row into each of copies.
func (t Table[T, K]) get(ctx context.Context, q pgxscan.Querier, key K, intent *locks.Intent, copies []T) error {
	if err := t.check(q); err != nil {
		return err
	}
	request := t.m.table.Lock(locks.KeyShare, reflect.ValueOf([]K{key})) // only to encode the key
	if err := request.Err(); err != nil {
		return err
	}
	encoded := request.Keys()[0]

	// A first read also learns the generated columns, which spares the first Update a statement.
	var s statement
	var generated *[]string
	if t.m.generated.Load() == nil {
		s, generated = t.m.keyStatement(getRowAndGenerated, encoded, t.m.table.Quoted()), new([]string)
	} else {
		s = t.m.keyStatement(getRow, encoded)
	}
	scan := t.m.scanner()
	n, err := t.m.read(ctx, q, intent, s, func(rows pgx.Rows) (err error) {
		if generated != nil {
			err = readGenerated(rows, generated)
		}
		for i := 0; err == nil && i < len(copies); i++ {
			err = scan(rows, reflect.ValueOf(&copies[i]).Elem())
		}
		return err
	})
	switch {
	case err != nil:
		return err
	case n == 0:
		return t.m.notFound(encoded)
	case n > 1:
		return t.m.explain(errors.New("several rows have one key: declare the table by a unique key"))
	case generated != nil:
		t.m.generated.Store(generated)
	}
	return nil
}

var errCheckOutside = errors.New("a lock taken outside a transaction is gone at once: call Check with the Tx, not a pool")

// Check guards a row that was read and will not be written: it share-locks the row until the
// transaction ends, and fails with [ErrConflict] if the row has changed. It refuses a pool.
func (t Table[T, K]) Check(ctx context.Context, tx pgxscan.Querier, row T) error {
	if err := t.check(tx); err != nil {
		return err
	}
	target, err := t.target(locks.Share, []T{row})
	if err != nil {
		return err
	}
	var stored *int64
	intent := &locks.Intent{Request: target.lock, Outside: errCheckOutside}
	s := t.m.keyStatement(checkRow, target.lock.Keys()[0])
	n, err := t.m.read(ctx, tx, intent, s, func(rows pgx.Rows) error { return rows.Scan(&stored) })
	switch {
	case errors.Is(err, locks.ErrSpread):
		_, err = t.m.lockAndCompare(ctx, tx, intent, target)
		return err
	case err != nil:
		return err
	case n == 0: // also if the row was replaced during the wait
		return t.m.whyNot(ctx, tx, target)
	}
	return t.m.compare(target, 0, true, stored)
}
