// Package testkit holds the assertions and small tools that the library's tests share.
package testkit

import (
	"context"
	"errors"
	"flag"
	"reflect"
	"strings"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"pgregory.net/rapid"

	"github.com/pguow/pguow/internal/failure"
)

// OK stops the test on an error.
func OK(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("unexpected error: %v", err)
	}
}

// Is wants err to match target.
func Is(t testing.TB, err, target error) {
	t.Helper()
	if !errors.Is(err, target) {
		t.Errorf("got error %v, want %v", err, target)
	}
}

// Code wants err to hold a server error with that SQLSTATE.
func Code(t testing.TB, err error, sqlstate string) {
	t.Helper()
	if failure.Code(err) != sqlstate {
		t.Errorf("got error %v, want SQLSTATE %s", err, sqlstate)
	}
}

// Says wants an error whose message has all the parts.
func Says(t testing.TB, err error, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if err == nil || !strings.Contains(err.Error(), part) {
			t.Errorf("got error %v, want one that says %q", err, part)
		}
	}
}

// Equal wants got and want to be deeply equal.
func Equal[T any](t testing.TB, what string, got, want T) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("%s: got %+v, want %+v", what, got, want)
	}
}

// Querier is a pool, a connection or a transaction.
type Querier interface {
	QueryRow(ctx context.Context, sql string, args ...any) pgx.Row
}

// One returns the single value that sql selects.
func One[T any](t testing.TB, q Querier, sql string, args ...any) (value T) {
	t.Helper()
	OK(t, q.QueryRow(t.Context(), sql, args...).Scan(&value))
	return value
}

// Exec runs sql, which must succeed.
func Exec(t testing.TB, pool *pgxpool.Pool, sql string, args ...any) {
	t.Helper()
	_, err := pool.Exec(t.Context(), sql, args...)
	OK(t, err)
}

// Hold runs sql in a transaction of its own, and keeps its locks until commit is called or the test ends.
func Hold(t testing.TB, dsn, sql string) (commit func()) {
	t.Helper()
	conn, err := pgx.Connect(t.Context(), dsn)
	OK(t, err)
	commit = sync.OnceFunc(func() {
		if _, err := conn.Exec(context.Background(), "COMMIT"); err != nil {
			t.Errorf("committing %q: %v", sql, err)
		}
		_ = conn.Close(context.Background())
	})
	t.Cleanup(commit)
	_, err = conn.Exec(t.Context(), "BEGIN; "+sql)
	OK(t, err)
	return commit
}

// Pool returns a pool that configure has set up. It is closed when the test ends.
func Pool(t testing.TB, dsn string, configure func(*pgxpool.Config)) *pgxpool.Pool {
	t.Helper()
	config, err := pgxpool.ParseConfig(dsn)
	OK(t, err)
	configure(config)
	pool, err := pgxpool.NewWithConfig(context.Background(), config)
	OK(t, err)
	t.Cleanup(func() {
		if !t.Failed() { // Close would wait for ever for what a failed test still holds
			pool.Close()
		}
	})
	return pool
}

// EachMode runs test in each of pgx's exec modes.
func EachMode(t *testing.T, test func(*testing.T, pgx.QueryExecMode)) {
	for mode := pgx.QueryExecModeCacheStatement; mode <= pgx.QueryExecModeSimpleProtocol; mode++ {
		t.Run(mode.String(), func(t *testing.T) { test(t, mode) })
	}
}

// Parallel calls fn on n goroutines, and returns their errors in order.
func Parallel(n int, fn func(i int) error) []error {
	errs := make([]error, n)
	var group sync.WaitGroup
	for i := range n {
		group.Go(func() { errs[i] = fn(i) })
	}
	group.Wait()
	return errs
}

// Go calls fn on another goroutine, and returns the function that waits for its error.
func Go(fn func() error) (wait func() error) {
	done := make(chan error, 1)
	go func() { done <- fn() }()
	return sync.OnceValue(func() error { return <-done })
}

// Barrier returns a function that blocks until it has been called n times, and never again.
func Barrier(n int) (arrive func()) {
	var mu sync.Mutex
	all := make(chan struct{})
	return func() {
		mu.Lock()
		if n--; n == 0 {
			close(all)
		}
		mu.Unlock()
		<-all
	}
}

// Property checks a property with a fixed seed, unless -rapid.seed gives another.
func Property(t *testing.T, property func(*rapid.T)) {
	t.Helper()
	seed()
	rapid.Check(t, property)
}

var seed = sync.OnceFunc(func() {
	if f := flag.Lookup("rapid.seed"); f.Value.String() == "0" {
		_ = f.Value.Set("707687")
	}
})
