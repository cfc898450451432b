package orms

import (
	"context"
	"database/sql"
	"errors"
	"log/slog"
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"
	"gorm.io/gorm"
	"gorm.io/gorm/logger"

	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
	"github.com/pguow/pguow/uowsql"
)

type library struct {
	name string
	open func(context.Context, *sql.DB) (Store, error)
	// nests is set if it has transactions inside its own; wraps, if it puts one around Add.
	nests, wraps bool
}

var libraries = []library{
	{name: "gorm", open: gormWith(gorm.Config{}), nests: true, wraps: true},
	{name: "gorm_prepared", open: gormWith(gorm.Config{PrepareStmt: true}), nests: true, wraps: true},
	{name: "gorm_no_default_transaction", open: gormWith(gorm.Config{SkipDefaultTransaction: true}), nests: true},
	{name: "bun", open: plainly(NewBun), nests: true},
	{name: "ent", open: plainly(NewEnt), wraps: true},
	{name: "sqlx", open: NewSqlx},
	{name: "sqlc", open: plainly(NewSqlc)},
	{name: "sqlc_prepared", open: PrepareSqlc},
}

func gormWith(config gorm.Config) func(context.Context, *sql.DB) (Store, error) {
	config.Logger = logger.Discard
	return func(_ context.Context, sqlDB *sql.DB) (Store, error) { return NewGORM(sqlDB, new(config)) }
}

func plainly(open func(*sql.DB) Store) func(context.Context, *sql.DB) (Store, error) {
	return func(_ context.Context, sqlDB *sql.DB) (Store, error) { return open(sqlDB), nil }
}

var errRefused = errors.New("refused by the test")

// userKey holds the user of a request, for Config.Settings.
type userKey struct{}

// A rig is a service as it stands after start-up.
type rig struct {
	library
	dsn     string
	witness *pgxpool.Pool // sees only what is committed
	db      *uow.DB
	store   Store
}

func newRig(t *testing.T, l library, dsn string, poolSize int32) *rig {
	t.Helper()
	pool := kit.Pool(t, dsn, func(c *pgxpool.Config) {
		c.MaxConns = poolSize
		uow.Guard(c)
	})
	db, err := uow.New(pool, uow.Config{
		Retry:       retry.Policy{MaxAttempts: 1}, // a retry would hide a deadlock
		Logger:      slog.New(slog.DiscardHandler),
		OnHookError: func(_ context.Context, err error) { t.Errorf("a hook failed: %v", err) },
		Settings: func(ctx context.Context) (map[string]string, error) {
			if user, ok := ctx.Value(userKey{}).(string); ok {
				return map[string]string{"app.user": user}, nil
			}
			return nil, nil
		},
	})
	kit.OK(t, err)
	sqlDB := uowsql.OpenDB(db)
	t.Cleanup(func() { kit.OK(t, sqlDB.Close()) })
	store, err := l.open(t.Context(), sqlDB)
	kit.OK(t, err)
	return &rig{l, dsn, pgtest.Pool(t, dsn, 1), db, store}
}

// reset leaves the accounts 1 and 2, with 100 each.
func (r *rig) reset(t *testing.T) {
	t.Helper()
	kit.Exec(t, r.witness, `DELETE FROM accounts; INSERT INTO accounts VALUES (1, 100), (2, 100)`)
}

// committed wants these balances, in the order of the ids.
func (r *rig) committed(t *testing.T, want ...int64) {
	t.Helper()
	kit.Equal(t, "committed balances", kit.One[[]int64](t, r.witness, `SELECT array_agg(balance ORDER BY id) FROM accounts`), want)
}

// sees wants the store to read that balance.
func (r *rig) sees(ctx context.Context, t *testing.T, id, want int64) {
	t.Helper()
	got, err := r.store.Balance(ctx, id)
	kit.OK(t, err)
	kit.Equal(t, "the balance that the store reads", got, want)
}

func (r *rig) unit(t *testing.T, fn func(context.Context, *uow.Tx) error) error {
	return r.db.Do(t.Context(), uow.Options{}, fn)
}
