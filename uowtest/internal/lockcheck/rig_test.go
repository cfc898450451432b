package lockcheck_test

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"

	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/optimistic"
	"github.com/pguow/pguow/uow"
	"github.com/pguow/pguow/uowtest"
)

// The tables a, b and c sort in that order.
const (
	abc = `
		CREATE TABLE a (id bigint PRIMARY KEY, n int NOT NULL DEFAULT 0, code text UNIQUE, version bigint NOT NULL DEFAULT 0);
		CREATE TABLE b (LIKE a INCLUDING ALL);
		CREATE TABLE c (LIKE a INCLUDING ALL);` + refill
	refill = `
		DELETE FROM a; DELETE FROM b; DELETE FROM c;
		INSERT INTO a SELECT id, 0, 'code' || id FROM generate_series(1, 3) id;
		INSERT INTO b TABLE a;
		INSERT INTO c TABLE a;`
)

type record struct {
	ID, N   int64
	Code    string
	Version int64
}

var (
	a, b, c  = table("a"), table("b"), table("c")
	versionA = optimistic.NewTable[record](a)
	versionB = optimistic.NewTable[record](b)
	versionC = optimistic.NewTable[record](c)

	errUndo = errors.New("undone by the test")
	quiet   = uow.Config{Logger: slog.New(slog.DiscardHandler)}
)

func table(name string) lockorder.Table[int64] { return lockorder.NewTable[int64](name, "id") }

// bump and remove take a row such as "a1".
func bump(row string) string   { return "UPDATE " + row[:1] + " SET n = n + 1 WHERE id = " + row[1:] }
func remove(row string) string { return "DELETE FROM " + row[:1] + " WHERE id = " + row[1:] }

type step = func(context.Context, *uow.Tx) error

// do runs SQL, locks and steps in turn.
func do(parts ...any) step {
	return func(ctx context.Context, tx *uow.Tx) (err error) {
		for _, part := range parts {
			switch part := part.(type) {
			case string:
				_, err = tx.Exec(ctx, part)
			case lockorder.Lock:
				err = tx.Lock(ctx, part)
			default:
				err = part.(step)(ctx, tx)
			}
			if err != nil {
				return err
			}
		}
		return nil
	}
}

// nested runs parts in a savepoint, which it keeps if result is nil.
func nested(result error, parts ...any) step {
	return func(ctx context.Context, tx *uow.Tx) error {
		err := tx.Do(ctx, uow.Options{}, do(append(parts, func(context.Context, *uow.Tx) error { return result })...))
		if errors.Is(err, errUndo) {
			return nil
		}
		return err
	}
}

func update(t optimistic.Table[record, int64], id int64) step {
	return func(ctx context.Context, tx *uow.Tx) error {
		_, err := t.Update(ctx, tx, record{ID: id, N: 7}, "n")
		return err
	}
}

func declare(locks ...lockorder.Lock) uow.Options { return uow.Options{Name: "test", Locks: locks} }

func open(t testing.TB, dsn string, configure ...func(*pgxpool.Config)) *uow.DB {
	t.Helper()
	db, err := uow.New(kit.Pool(t, dsn, func(c *pgxpool.Config) {
		for _, each := range configure {
			each(c)
		}
	}), quiet)
	kit.OK(t, err)
	return db
}

// check returns the test that CheckLocks reports to.
func check(t testing.TB, db *uow.DB) *kit.Recorder {
	r := kit.Record(t)
	uowtest.CheckLocks(r, db)
	return r
}

// wantReports ends r, and wants a report for each of wants, with all its parts between "…".
func wantReports(t testing.TB, r *kit.Recorder, wants ...string) {
	t.Helper()
	reports, _ := r.End()
	if len(reports) != len(wants) {
		t.Fatalf("got %d reports, want %d:\n%s", len(reports), len(wants), strings.Join(reports, "\n"))
	}
	for i, want := range wants {
		kit.Says(t, errors.New(reports[i]), strings.Split(want, "…")...)
	}
}

func wantLog(t testing.TB, r *kit.Recorder, parts ...string) {
	t.Helper()
	_, logs := r.End()
	kit.Says(t, errors.New(strings.Join(logs, "\n")), parts...)
}

// unitCase is a unit, and its one report if it is to have any.
type unitCase struct {
	name    string
	options uow.Options
	run     step
	want    string
}

// runCases runs each on the rows that reset leaves.
func runCases(t *testing.T, schema, reset string, cases []unitCase) {
	t.Parallel()
	dsn := uowtest.NewDatabase(t, schema)
	check(t, open(t, dsn)) // keeps the triggers from case to case
	db := open(t, dsn)
	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			kit.Exec(t, db.Pool(), reset)
			r := check(t, db)
			kit.OK(t, db.Do(t.Context(), c.options, c.run))
			if c.want == "" {
				wantReports(t, r)
			} else {
				wantReports(t, r, c.want)
			}
		})
	}
}
