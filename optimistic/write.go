package optimistic

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"

	"github.com/georgysavva/scany/v2/pgxscan"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/locks"
	"github.com/pguow/pguow/internal/rowscan"
	"github.com/pguow/pguow/retry"
)

// Update writes the named columns of row if the stored row is still at row's version, and
// returns the row as stored, one version on. That takes one statement.
//
// With no columns it writes all but the key and generated ones. Unless Get has run, the first
// such call asks the server which are generated.
func (t Table[T, K]) Update(ctx context.Context, q pgxscan.Querier, row T, columns ...string) (T, error) {
	stored, err := t.UpdateAll(ctx, q, []T{row}, columns...)
	if err != nil {
		var zero T
		return zero, err
	}
	return stored[0], nil
}

// UpdateAll is Update for several rows, all or none, in one statement that locks them in key
// order. The result is in the order of rows. The statement takes 65,535 values at most:
// for each row its key, its version and the columns.
func (t Table[T, K]) UpdateAll(ctx context.Context, q pgxscan.Querier, rows []T, columns ...string) ([]T, error) {
	if err := t.check(q); err != nil || len(rows) == 0 {
		return nil, err
	}
	target, err := t.target(locks.NoKeyUpdate, rows...)
	if err != nil {
		return nil, err
	}
	if keys := slices.Sorted(slices.Values(target.lock.Keys())); len(slices.Compact(keys)) < len(rows) {
		return nil, t.m.explain(errors.New("UpdateAll was given two rows with one key: merge them"))
	}
	for relearned := false; ; relearned = true {
		w, err := t.m.toWrite(ctx, q, columns)
		if err != nil {
			return nil, err
		}
		stored, err := t.update(ctx, q, target, rows, w)
		switch {
		case len(w.skipped) > 0 && errors.Is(err, errUnexplained) && !relearned: // one may be writable now
			t.m.generated.Store(nil)
		case len(columns) == 0 && failure.Code(err) == "428C9": // one is generated now
			t.m.generated.Store(nil)
			return nil, fmt.Errorf("%w: %w", failure.ErrStaleSchema, err)
		default:
			return stored, err
		}
	}
}

func (t Table[T, K]) update(ctx context.Context, q pgxscan.Querier, target target, rows []T, w written) ([]T, error) {
	build := t.m.updateSQL
	if len(rows) > 1 {
		build = t.m.updateAllSQL
	}
	s := build(target, reflect.ValueOf(rows), w)
	if len(s.args) > maxParams {
		return nil, t.m.explain(fmt.Errorf("%d rows need %d values, and a statement takes 65,535: update fewer rows or columns at a time", len(rows), len(s.args)))
	}
	result := make([]T, len(rows))
	var scanner *rowscan.Scanner
	n, err := t.m.write(ctx, q, target, s, func(returned pgx.Rows) error {
		if scanner == nil {
			scanner = new(rowscan.Scanner)
			scanner.Reset(returned, 1)
		}
		i, err := rowscan.Int(returned, 0, 0, int64(len(rows)-1))
		if err != nil {
			return err
		}
		var stored T
		if err := scanner.Scan(&stored); err != nil {
			return err
		}
		result[i] = t.adopt(rows[i], stored)
		return nil
	})
	switch {
	case err != nil:
		return nil, err
	case n == 0:
		return nil, t.m.whyNot(ctx, q, target)
	}
	return result, nil
}

// written is the fields that an update sets, and the generated columns that it leaves out.
type written struct {
	fields  []rowscan.Field
	skipped []string
}

func (m *mapping) toWrite(ctx context.Context, q pgxscan.Querier, columns []string) (w written, err error) {
	for _, name := range columns {
		named := func(f rowscan.Field) bool { return f.Column == name }
		i := slices.IndexFunc(m.data, named)
		if i < 0 {
			return w, m.explain(fmt.Errorf("cannot update %q: name a column that has a field, other than the key and the version", name))
		}
		if !slices.ContainsFunc(w.fields, named) {
			w.fields = append(w.fields, m.data[i])
		}
	}
	if len(columns) > 0 {
		return w, nil
	}
	generated := m.generated.Load()
	if generated == nil {
		generated = new([]string)
		if _, err := m.read(ctx, q, &locks.Intent{}, m.generatedSQL(), func(rows pgx.Rows) error { return rows.Scan(generated) }); err != nil {
			return w, err
		}
		m.generated.Store(generated)
	}
	for _, f := range m.data {
		if slices.Contains(*generated, f.Column) {
			w.skipped = append(w.skipped, f.Column)
		} else {
			w.fields = append(w.fields, f)
		}
	}
	return w, nil
}

// Delete removes the row if it is still at row's version.
func (t Table[T, K]) Delete(ctx context.Context, q pgxscan.Querier, row T) error {
	if err := t.check(q); err != nil {
		return err
	}
	target, err := t.target(locks.Update, row)
	if err != nil {
		return err
	}
	if n, err := t.m.write(ctx, q, target, t.m.deleteSQL(target), nil); err != nil || n > 0 {
		return err
	}
	return t.m.whyNot(ctx, q, target)
}

// Modify reads the row with key, lets change edit it, and updates it. change may not touch the
// key or the version, and its error comes back as it is.
//
// On a pool Modify starts over after a conflict, within p, so change may run several times.
// In a transaction, which must not wait while it holds locks, it returns the conflict at once;
// a unit of work then restarts.
func (t Table[T, K]) Modify(ctx context.Context, q pgxscan.Querier, p retry.Policy, key K, change func(*T) error) (T, error) {
	var stored, zero T
	if change == nil {
		return zero, errors.New("optimistic: the function given to Modify is nil")
	}
	var final error
	err := retry.Do(ctx, p, func(ctx context.Context) (err error) {
		intent := &locks.Intent{}
		stored, err = t.modifyOnce(ctx, q, key, change, intent)
		if _, pool := q.(*pgxpool.Pool); intent.InTransaction || !intent.Reached && !pool || closed(q) {
			final, err = err, nil
		}
		return err
	})
	if err = cmp.Or(err, final); err != nil {
		return zero, err
	}
	return stored, nil
}

func (t Table[T, K]) modifyOnce(ctx context.Context, q pgxscan.Querier, key K, change func(*T) error, intent *locks.Intent) (T, error) {
	row, err := t.get(ctx, q, key, intent)
	if err != nil {
		if !intent.InTransaction && failure.Disconnected(err) && intent.Reached {
			err = failure.Lost(err) // only a read was lost
		}
		return row, err
	}
	before, err := t.target(locks.NoKeyUpdate, row)
	if err != nil {
		return row, err
	}
	if err := change(&row); err != nil {
		return row, err
	}
	after, err := t.target(locks.NoKeyUpdate, row)
	if err != nil || after.lock.Keys()[0] != before.lock.Keys()[0] || after.versions[0] != before.versions[0] {
		return row, t.m.explain(errors.New("the function given to Modify changed the key or the version: leave them as they are"))
	}
	return t.Update(ctx, q, row)
}

// closed reports whether q is one connection that has ended, on which no retry can help.
func closed(q pgxscan.Querier) bool {
	switch conn := q.(type) {
	case *pgx.Conn:
		return conn.IsClosed()
	case *pgxpool.Conn:
		return conn.Conn().IsClosed()
	}
	return false
}
