package optimistic

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"

	"github.com/georgysavva/scany/v2/pgxscan"
	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/locks"
	"github.com/pguow/pguow/internal/rowscan"
)

// Update writes the named columns of row if the stored row is still at row's version, and
// returns the row as stored, one version on. That takes one statement.
//
// With no columns it writes all but the key and generated ones. Unless Get has run, the first
// such call asks the server which are generated.
func (t Table[T, K]) Update(ctx context.Context, q pgxscan.Querier, row T, columns ...string) (T, error) {
	return only(t.UpdateAll(ctx, q, []T{row}, columns...))
}

func only[T any](rows []T, err error) (row T, _ error) {
	if err != nil {
		return row, err
	}
	return rows[0], nil
}

// UpdateAll is Update for several rows, all or none, in one statement that locks them in key
// order. The result is in the order of rows. The statement takes 65,535 values at most:
// for each row its key, its version and the columns.
func (t Table[T, K]) UpdateAll(ctx context.Context, q pgxscan.Querier, rows []T, columns ...string) ([]T, error) {
	if err := t.check(q); err != nil || len(rows) == 0 {
		return nil, err
	}
	target, err := t.target(locks.NoKeyUpdate, rows)
	if err != nil {
		return nil, err
	}
	if repeats(target.lock.Keys()) {
		return nil, t.m.explain(errors.New("UpdateAll was given two rows with one key: merge them"))
	}
	chosen, err := t.m.named(columns)
	if err != nil {
		return nil, err
	}
	return t.update(ctx, q, target, rows, chosen)
}

func repeats(keys []locks.Key) bool {
	if len(keys) < 2 {
		return false
	}
	sorted := slices.Clone(keys)
	slices.Sort(sorted)
	return len(slices.Compact(sorted)) < len(keys)
}

// update writes the chosen fields, and notices when other columns are generated than it knew.
func (t Table[T, K]) update(ctx context.Context, q pgxscan.Querier, target target, rows []T, chosen choice) ([]T, error) {
	for relearned := false; ; relearned = true {
		w, err := t.m.writable(ctx, q, chosen)
		if err != nil {
			return nil, err
		}
		stored, err := t.updateOnce(ctx, q, target, rows, w)
		switch {
		case err == nil:
			return stored, nil
		case len(w.skipped) > 0 && errors.Is(err, errUnexplained) && !relearned: // one may be writable now
			t.m.generated.Store(nil)
		case !chosen.named && failure.Code(err) == "428C9": // one is generated now
			t.m.generated.Store(nil)
			return nil, fmt.Errorf("%w: %w", failure.ErrStaleSchema, err)
		default:
			return nil, err
		}
	}
}

func (t Table[T, K]) updateOnce(ctx context.Context, q pgxscan.Querier, target target, rows []T, w choice) ([]T, error) {
	s, err := t.m.rowsStatement(updateRows, target, reflect.ValueOf(rows), w)
	if err != nil {
		return nil, err
	}
	stored, scan := slices.Clone(rows), t.m.scanner()
	intent := &locks.Intent{Request: target.lock}
	n, err := t.m.write(ctx, q, intent, s, func(returned pgx.Rows) error {
		i, err := rowscan.Int(returned, 0, 0, int64(len(rows)-1))
		if err != nil {
			return err
		}
		return scan(returned, reflect.ValueOf(&stored[i]).Elem())
	})
	switch {
	case errors.Is(err, locks.ErrSpread):
		return t.updateSpread(ctx, q, intent, target, rows, w)
	case err != nil:
		return nil, err
	case n == 0:
		return nil, t.m.whyNot(ctx, q, target)
	}
	return stored, nil
}

// Delete removes the row if it is still at row's version.
func (t Table[T, K]) Delete(ctx context.Context, q pgxscan.Querier, row T) error {
	if err := t.check(q); err != nil {
		return err
	}
	target, err := t.target(locks.Update, []T{row})
	if err != nil {
		return err
	}
	s := t.m.keyStatement(deleteRow, target.lock.Keys()[0], target.versions[0])
	if n, err := t.m.write(ctx, q, &locks.Intent{Request: target.lock}, s, nil); err != nil || n > 0 {
		return err
	}
	return t.m.whyNot(ctx, q, target)
}
