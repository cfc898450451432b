package uowtest_test

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/uowtest"
)

type (
	actor = func(context.Context, *pgxpool.Pool) error
	cast  = map[string]actor
)

const threeRows = `
	CREATE TABLE items (id int PRIMARY KEY, n int NOT NULL DEFAULT 0);
	INSERT INTO items VALUES (1), (2), (3);`

func bump(id int) string { return fmt.Sprintf(`UPDATE items SET n = n + 1 WHERE id = %d`, id) }

type execer interface {
	Exec(context.Context, string, ...any) (pgconn.CommandTag, error)
}

func execAll(ctx context.Context, db execer, statements ...string) error {
	for _, sql := range statements {
		if _, err := db.Exec(ctx, sql); err != nil {
			return err
		}
	}
	return nil
}

// inTx is an actor that runs statements in one transaction.
func inTx(statements ...string) actor {
	return func(ctx context.Context, pool *pgxpool.Pool) error {
		return pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error { return execAll(ctx, tx, statements...) })
	}
}

// oneByOne is an actor that commits each statement.
func oneByOne(statements ...string) actor {
	return func(ctx context.Context, pool *pgxpool.Pool) error { return execAll(ctx, pool, statements...) }
}

// yields is a check that a query gives one of the wanted values.
func yields(sql string, want ...string) actor {
	return func(ctx context.Context, pool *pgxpool.Pool) error {
		var got string
		if err := pool.QueryRow(ctx, `SELECT (`+sql+`)::text`).Scan(&got); err != nil {
			return err
		}
		if !slices.Contains(want, got) {
			return fmt.Errorf("got %q, want one of %q", got, want)
		}
		return nil
	}
}

// patience is a Timeout that a loaded machine meets. After a finding, a search may get only an eighth of it.
const patience = 20 * time.Minute

// wantKinds explores a scenario completely, and wants exactly these findings.
func wantKinds(t testing.TB, s uowtest.Scenario, want ...uowtest.Kind) uowtest.Report {
	t.Helper()
	s.Timeout = patience
	report := uowtest.Explore(t, s)
	var got []uowtest.Kind
	for _, f := range report.Findings {
		got = append(got, f.Kind)
	}
	if !report.Complete || !slices.Equal(got, want) {
		t.Fatalf("got %v, want %v and a complete search: %+v", got, want, report)
	}
	return report
}

// transcript stands in for a test that is expected to fail.
type transcript struct {
	testing.TB
	errors, logs string
}

func (r *transcript) Errorf(format string, args ...any) {
	r.errors += fmt.Sprintf(format+"\n", args...)
}
func (r *transcript) Logf(format string, args ...any) { r.logs += fmt.Sprintf(format+"\n", args...) }

func wantText(t *testing.T, got string, wants ...string) {
	t.Helper()
	for _, want := range wants {
		if !strings.Contains(got, want) {
			t.Errorf("%q is missing from:\n%s", want, got)
		}
	}
}
