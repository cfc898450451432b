package uow_test

import (
	"context"
	"database/sql"
	"errors"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgtype"

	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/uow"
)

func TestTheServerRefusesAWriteInRead(t *testing.T) {
	t.Parallel()
	const insert = "INSERT INTO notes (text) VALUES ('written') RETURNING n"
	kit.EachMode(t, func(t *testing.T, mode pgx.QueryExecMode) {
		f := newFixture(t, 1, uow.Config{}, inMode(mode))
		backend := f.backend()
		kit.OK(t, reading(t.Context(), f, func(ctx context.Context, q uow.Reader) error {
			for _, err := range append(eachMethod(ctx, q, insert), copyNote(ctx, q), errorOf(q.Exec(ctx, "SELECT 1; "+insert)),
				errorOf(q.Exec(ctx, insert, pgx.QueryExecModeSimpleProtocol)), errorOf(q.Exec(ctx, "TRUNCATE accounts"))) {
				kit.Code(t, err, "25006")
			}
			return nil
		}))
		kit.OK(t, f.do(func(ctx context.Context, tx *uow.Tx) error {
			kit.Code(t, reading(ctx, tx, func(ctx context.Context, q uow.Reader) error { return errorOf(q.Exec(ctx, insert)) }), "25006")
			return noting("writable again")(ctx, tx)
		}))
		f.wantNotes("writable again")
		kit.Equal(t, "the connection", f.backend(), backend)
	})
}

func TestReadHoldsNothingBetweenStatements(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 1, uow.Config{})
	kit.Equal(t, "error", reading(t.Context(), f, func(ctx context.Context, q uow.Reader) error {
		kit.OK(t, errors.Join(eachMethod(ctx, q, "SELECT 1")...))
		kit.OK(t, f.Pool().Ping(ctx))
		return errOwn
	}), errOwn)
}

func TestOneServiceMethodWorksAloneAndInsideAUnit(t *testing.T) {
	t.Parallel()
	f := newFixture(t, 1, uow.Config{})
	lockRichest := func(ctx context.Context, r uow.Runner) (int64, error) {
		var held []account
		return uow.Run(ctx, r, uow.Options{Locks: lockorder.Set{accounts.ForShare(40).Into(&held)}}, uow.Work[int64, int64]{
			Read: func(ctx context.Context, q uow.Reader) (int64, error) {
				return uow.Get[int64](ctx, q, "SELECT id FROM accounts ORDER BY balance DESC, id LIMIT 1")
			},
			Locks: func(id int64) lockorder.Set { return lockorder.Set{accounts.ForUpdate(id).Into(&held)} },
			Write: func(_ context.Context, tx *uow.Tx, _ int64) (int64, error) {
				tx.Queue(addSQL, held[1].ID, -1)
				return held[0].ID, nil
			},
		})
	}
	alone, err := lockRichest(t.Context(), f)
	kit.OK(t, err)
	inside, err := uow.Value(t.Context(), f, plain, func(ctx context.Context, tx *uow.Tx) (int64, error) {
		tx.Queue(addSQL, 7, 1)
		return lockRichest(ctx, tx)
	})
	kit.OK(t, err)
	kit.Equal(t, "richest", []int64{alone, inside}, []int64{1, 7})
	kit.Equal(t, "balance", kit.One[int](t, f.outside, "SELECT balance FROM accounts WHERE id = 40"), 998)
}

func TestReadPoolServesOnlyAFirstTry(t *testing.T) {
	t.Parallel()
	dsn := pgtest.NewDatabase(t, bankSchema)
	second := pgtest.Pool(t, dsn+"&search_path=second", 1)
	f := fixtureOn(t, dsn, 1, uow.Config{ReadPool: second})
	for name, c := range map[string]struct {
		read, write error
		want        []bool
	}{
		"success":     {nil, nil, []bool{true}},
		"failed read": {pgx.ErrNoRows, nil, []bool{true, false}},
		"retry":       {nil, errorOf(f.outside.Exec(t.Context(), raiseSQL, "40001")), []bool{true, false}},
	} {
		var onSecond []bool
		kit.OK(t, errorOf(uow.Run(t.Context(), f, plain, uow.Work[bool, int]{
			Read: func(_ context.Context, q uow.Reader) (bool, error) {
				if onSecond = append(onSecond, kit.One[string](t, q, "SHOW search_path") == "second"); len(onSecond) == 1 {
					return true, c.read
				}
				return false, nil
			},
			Write: func(ctx context.Context, _ *uow.Tx, first bool) (int, error) {
				if first && c.write != nil {
					return 0, c.write
				}
				return 0, second.Ping(ctx) // another pool is not a nested use
			},
		})))
		kit.Equal(t, name, onSecond, c.want)
	}
}

func TestGetAndSelect(t *testing.T) {
	t.Parallel()
	pool, ctx := pgtest.Pool(t, pgtest.NewDatabase(t, bankSchema), 1), t.Context()
	rows, err1 := uow.Select[account](ctx, pool, "SELECT * FROM accounts WHERE id < $1 ORDER BY id", 3)
	row, err2 := uow.Get[*account](ctx, pool, "SELECT * FROM accounts WHERE id = 3")
	moment, err3 := uow.Get[time.Time](ctx, pool, "SELECT to_timestamp(5)")
	never, err4 := uow.Get[*time.Time](ctx, pool, "SELECT NULL::timestamptz")
	kit.OK(t, errors.Join(err1, err2, err3, err4))
	kit.Equal(t, "results", []any{rows, *row, moment.Unix(), never == nil}, []any{[]account{{1, 1000, 0}, {2, 1000, 0}}, account{3, 1000, 0}, int64(5), true})
	kit.Is(t, errorOf(uow.Get[account](ctx, pool, "SELECT * FROM accounts WHERE false")), pgx.ErrNoRows)
	type node struct{ Parent *node }
	kit.Says(t, errorOf(uow.Get[node](ctx, pool, "SELECT 1")), "contains itself", `db:"-"`)
	kit.Says(t, errorOf(uow.Select[*node](ctx, pool, "SELECT 1")), "contains itself")
}

func TestALockTimeoutBoundsARead(t *testing.T) {
	t.Parallel()
	kit.EachMode(t, func(t *testing.T, mode pgx.QueryExecMode) {
		f := newFixture(t, 1, uow.Config{LockTimeout: 20 * time.Millisecond, Retry: noRetries}, inMode(mode))
		defer kit.Hold(t, f.dsn, "LOCK accounts")()
		kit.Code(t, reading(t.Context(), f.DB, func(ctx context.Context, q uow.Reader) error {
			return errorOf(uow.Get[int](ctx, q, "SELECT count(*) FROM accounts"))
		}), "55P03")
	})
}

func TestGetTakesWhatScanyTakesAndRefusesWhatWouldPanic(t *testing.T) {
	t.Parallel()
	type (
		pointer *account
		hidden  struct{ ID int64 }
		Base    struct{ *hidden }
	)
	pool, ctx := newFixture(t, 1, uow.Config{}).Pool(), t.Context()
	text, err := uow.Get[sql.NullString](ctx, pool, "SELECT 'a'")
	kit.OK(t, err)
	kit.Equal(t, "Scanner", text.String, "a")
	numbers, err := uow.Select[pgtype.Int8](ctx, pool, "VALUES (7::int8), (NULL)")
	kit.OK(t, err)
	kit.Equal(t, "Scanners", numbers, []pgtype.Int8{{Int64: 7, Valid: true}, {}})
	row, err := uow.Get[pointer](ctx, pool, "SELECT * FROM accounts WHERE id = 3")
	kit.OK(t, err)
	kit.Equal(t, "named pointer", row.ID, 3)
	kit.Says(t, errorOf(uow.Get[struct{ Base }](ctx, pool, "SELECT 1 AS id")), "embed it by value")
	kit.Says(t, errorOf(uow.Get[int](ctx, nil, "SELECT 1")), "querier is nil")
}
