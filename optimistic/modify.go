package optimistic

import (
	"cmp"
	"context"
	"errors"
	"reflect"

	"github.com/georgysavva/scany/v2/pgxscan"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/locks"
	"github.com/pguow/pguow/retry"
)

// Modify reads the row with key, lets change edit it, and updates it. change may not touch the
// key or the version, and its error comes back as it is.
//
// Only the fields that change has changed are written, also if it edited a map or a slice in place.
// The version is raised even if there are none.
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
		stored, err = only(t.modifyOnce(ctx, q, key, change, intent))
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

func (t Table[T, K]) modifyOnce(ctx context.Context, q pgxscan.Querier, key K, change func(*T) error, intent *locks.Intent) ([]T, error) {
	// Reading one answer twice gives copies that share nothing, whatever the types of the fields.
	copies := make([]T, 2)
	before, after := copies[:1], copies[1:]
	if err := t.get(ctx, q, key, intent, copies); err != nil {
		if !intent.InTransaction && failure.Disconnected(err) && intent.Reached {
			err = failure.Lost(err) // only a read was lost
		}
		return nil, err
	}
	read, err := t.target(locks.NoKeyUpdate, before)
	if err != nil {
		return nil, err
	}
	if err := change(&after[0]); err != nil {
		return nil, err
	}
	edited, err := t.target(locks.NoKeyUpdate, after)
	if err != nil || edited.lock.Keys()[0] != read.lock.Keys()[0] || edited.versions[0] != read.versions[0] {
		return nil, t.m.explain(errors.New("the function given to Modify changed the key or the version: leave them as they are"))
	}
	return t.update(ctx, q, read, after, t.m.changed(reflect.ValueOf(&before[0]).Elem(), reflect.ValueOf(&after[0]).Elem()))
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
