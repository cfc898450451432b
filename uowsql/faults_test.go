package uowsql_test

import (
	"context"
	"database/sql/driver"
	"errors"
	"strings"
	"testing"

	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/internal/testenv/wireproxy"
	"github.com/pguow/pguow/uow"
)

// database/sql's rollback runs whenever it likes: before, during or after what the callback does next.
func TestATxWhoseContextEndsFailsItsUnit(t *testing.T) {
	f := newFixture(t, uow.Config{})
	abandon := func(ctx context.Context, tx *uow.Tx) error {
		short, cancel := context.WithCancel(ctx)
		sqlTx := f.begin(short)
		f.note(ctx, sqlTx, "inside")
		cancel()
		tx.Queue(noteSQL, "queued")
		return exec(ctx, f.sql, noteSQL, "after")
	}
	for range 30 {
		kit.Is(t, f.do(abandon), context.Canceled)
		f.wantNotes()
		kit.OK(t, f.do(func(ctx context.Context, tx *uow.Tx) error {
			kit.Is(t, tx.Do(ctx, uow.Options{}, abandon), context.Canceled)
			return exec(ctx, f.sql, noteSQL, "outer")
		}))
		f.wantNotes("outer")
	}
}

func TestRowsClosedByTheirContextKeepTheAnswerTrue(t *testing.T) {
	f := newFixture(t, uow.Config{})
	for i := range 30 {
		err := f.do(func(ctx context.Context, tx *uow.Tx) error {
			f.note(ctx, f.sql, "before")
			short, cancel := context.WithCancel(ctx)
			defer cancel()
			rows, err := f.sql.QueryContext(short, "SELECT generate_series(1, $1::int)", 1+i%2*5000) //nolint:rowserrcheck,sqlclosecheck // left to database/sql
			kit.OK(t, err)
			rows.Next()
			tx.Queue(noteSQL, "after")
			return nil
		})
		if err == nil {
			f.wantNotes("before", "after")
		} else {
			kit.Equal(t, "unknown", errors.Is(err, uow.ErrCommitUnknown), false)
			f.wantNotes()
		}
	}
}

func TestALostAnswerRepeatsNothing(t *testing.T) {
	f := newFixture(t, uow.Config{})
	lose := func(part string) {
		f.proxy.Inject(wireproxy.Fault{Mode: wireproxy.DropResponse, Match: func(sql string) bool { return strings.Contains(strings.ToUpper(sql), part) }})
	}
	const insert = "INSERT INTO notes DEFAULT VALUES RETURNING n"
	wantOne := func(err error) {
		t.Helper()
		if err == nil || errors.Is(err, driver.ErrBadConn) {
			t.Errorf("got %v, want the loss", err)
		}
		kit.Equal(t, "rows", kit.One[int](t, f.outside, "WITH gone AS (DELETE FROM notes RETURNING n) SELECT count(*) FROM gone"), 1)
	}
	lose("INSERT")
	wantOne(exec(t.Context(), f.sql, insert))
	lose("INSERT")
	wantOne(f.sql.QueryRowContext(t.Context(), insert).Scan(new(int)))
	sqlTx := f.begin(t.Context())
	f.exec(t.Context(), sqlTx, insert)
	lose("COMMIT")
	wantOne(sqlTx.Commit())

	lose("INSERT")
	attempts := 0
	kit.OK(t, f.do(func(ctx context.Context, _ *uow.Tx) error {
		attempts++
		return exec(ctx, f.sql, noteSQL, "once")
	}))
	kit.Equal(t, "attempts", attempts, 2)
	f.wantNotes("once")
}

type valuer func() (driver.Value, error)

func (v valuer) Value() (driver.Value, error) { return v() }

func TestErrBadConnNeverReachesDatabaseSQL(t *testing.T) {
	f := newFixture(t, uow.Config{})
	err := exec(t.Context(), f.sql, noteSQL, valuer(func() (driver.Value, error) { return nil, driver.ErrBadConn }))
	kit.Says(t, err, driver.ErrBadConn.Error())
	kit.Equal(t, "is ErrBadConn", errors.Is(err, driver.ErrBadConn), false)
}
