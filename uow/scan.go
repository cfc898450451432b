package uow

import (
	"context"
	"errors"
	"fmt"
	"reflect"

	"github.com/georgysavva/scany/v2/pgxscan"

	"github.com/pguow/pguow/internal/rowscan"
)

// Get reads exactly one row into a struct, a map or, for one column, a plain value, as scany
// maps them. With no row the error matches pgx.ErrNoRows. q is a [Reader], a [*Tx] or a pool.
func Get[T any](ctx context.Context, q pgxscan.Querier, sql string, args ...any) (T, error) {
	var row, zero T
	dst, t := any(&row), reflect.TypeFor[T]()
	if err := checkRead(q, t); err != nil {
		return zero, fmt.Errorf("uow: Get: %w", err)
	}
	rows, err := q.Query(ctx, sql, args...)
	if err != nil {
		return zero, fmt.Errorf("scany: query one result row: %w", err)
	}
	api, rowPointer := rowscan.Strict(t, rows)
	if rowPointer {
		pointer := reflect.New(t.Elem())
		dst, row = pointer.Interface(), pointer.Convert(t).Interface().(T)
	}
	if err := api.ScanOne(dst, rows); err != nil {
		return zero, fmt.Errorf("scanning one: %w", err)
	}
	return row, nil
}

// Select reads all rows, each as [Get] does.
func Select[T any](ctx context.Context, q pgxscan.Querier, sql string, args ...any) ([]T, error) {
	t := reflect.TypeFor[T]()
	if err := checkRead(q, t); err != nil {
		return nil, fmt.Errorf("uow: Select: %w", err)
	}
	rows, err := q.Query(ctx, sql, args...)
	if err != nil {
		return nil, fmt.Errorf("scany: query multiple result rows: %w", err)
	}
	api, _ := rowscan.Strict(t, rows)
	var all []T
	if err := api.ScanAll(&all, rows); err != nil {
		return nil, fmt.Errorf("scanning all: %w", err)
	}
	return all, nil
}

func checkRead(q pgxscan.Querier, row reflect.Type) error {
	if q == nil {
		return errors.New("the querier is nil: pass a Reader, a Tx or a pool")
	}
	return rowscan.Check(row)
}
