package optimistic

import (
	"context"
	"errors"
	"reflect"
	"slices"
	"strings"

	"github.com/georgysavva/scany/v2/pgxscan"
	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/locks"
	"github.com/pguow/pguow/internal/wire"
)

// On Citus no one statement can lock rows of several shards. This file does the work of such a statement in
// three steps of one transaction: lock the rows in order, compare their versions, and write each.

var errNoTransaction = errors.New("on Citus this takes several statements in one transaction: pass a Tx, a pool or a connection")

// updateSpread is updateOnce after intent was refused with locks.ErrSpread.
func (t Table[T, K]) updateSpread(ctx context.Context, q pgxscan.Querier, intent *locks.Intent, target target, rows []T, w choice) ([]T, error) {
	if intent.InTransaction {
		return t.updateEach(ctx, q, intent, target, rows, w)
	}
	pool, ok := q.(interface {
		Begin(context.Context) (pgx.Tx, error)
	})
	if !ok {
		return nil, t.m.explain(errNoTransaction)
	}
	tx, err := pool.Begin(ctx)
	if err != nil {
		return nil, t.m.explain(err)
	}
	defer func() {
		ctx, cancel := wire.Detach(ctx)
		defer cancel()
		_ = tx.Rollback(ctx) // pgx hangs up if that fails
	}()
	stored, err := t.updateEach(ctx, tx, intent, target, rows, w)
	if err != nil {
		return nil, err
	}
	switch err := tx.Commit(ctx); {
	case err == nil:
		return stored, nil
	case strings.HasPrefix(failure.Code(err), "23"): // a deferred constraint
		return nil, t.m.explain(err)
	default:
		return nil, t.m.unknown(err)
	}
}

func (t Table[T, K]) updateEach(ctx context.Context, q pgxscan.Querier, intent *locks.Intent, target target, rows []T, w choice) ([]T, error) {
	tx, err := t.m.lockAndCompare(ctx, q, intent, target)
	if err != nil {
		return nil, err
	}
	updates := make([]statement, len(rows))
	for i := range rows {
		if updates[i], err = t.m.rowsStatement(updateRows, target.row(i), reflect.ValueOf(rows[i:i+1]), w); err != nil {
			return nil, err
		}
	}
	stored, scan := slices.Clone(rows), t.m.scanner()
	counts, err := t.m.batch(ctx, tx, updates, func(i int, returned pgx.Rows) error { return scan(returned, reflect.ValueOf(&stored[i]).Elem()) })
	switch {
	case err != nil:
		return nil, err
	case slices.Max(counts) == 0:
		return nil, t.m.explain(errUnexplained)
	case slices.Min(counts) != 1 || slices.Max(counts) != 1:
		_, _ = t.m.batch(ctx, tx, []statement{{"SELECT '" + miscountMark + "'::text::int", []any{nil}}}, nil) // fails the transaction
		return nil, t.m.explain(errMiscount)
	}
	return stored, nil
}

// lockAndCompare locks the rows of t, unless a unit has done so for intent, and checks their versions.
func (m *mapping) lockAndCompare(ctx context.Context, q pgxscan.Querier, intent *locks.Intent, t target) (locks.Batcher, error) {
	tx, ok := q.(locks.Batcher)
	if !ok {
		return nil, m.explain(errNoTransaction)
	}
	if !intent.Held {
		plan, err := locks.NewPlan([]locks.Request{t.lock.Bare()})
		if err == nil {
			err = plan.Acquire(ctx, tx, intent.Server)
		}
		if err != nil {
			return nil, m.explain(err)
		}
	}
	reads, versions := make([]statement, len(t.versions)), make([]*int64, len(t.versions))
	for i, key := range t.lock.Keys() {
		reads[i] = m.keyStatement(getVersion, key)
	}
	counts, err := m.batch(ctx, tx, reads, func(i int, rows pgx.Rows) error { return rows.Scan(&versions[i]) })
	for i := 0; err == nil && i < len(reads); i++ {
		err = m.compare(t, i, counts[i] > 0, versions[i])
	}
	return tx, err
}

// batch sends the statements in one round trip, calls each for every row, and returns the number of rows of each statement.
func (m *mapping) batch(ctx context.Context, tx locks.Batcher, statements []statement, each func(int, pgx.Rows) error) ([]int, error) {
	var batch pgx.Batch
	counts := make([]int, len(statements))
	for i, s := range statements {
		batch.Queue(s.sql, s.args[1:]...).Query(func(rows pgx.Rows) (err error) {
			for ; err == nil && rows.Next(); counts[i]++ {
				err = each(i, rows)
			}
			return err
		})
	}
	return counts, m.explain(tx.SendBatch(ctx, &batch).Close())
}
