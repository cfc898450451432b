package citus

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/pguow/pguow/internal/testenv/pgtest"
	. "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
)

func TestLockTimeoutFiresOnAWorker(t *testing.T) {
	r := newRig(t, uow.Config{}, accountsSchema, distribute)
	a, b := r.onTwoWorkers()
	r.hold(b)
	r.eachMode(uow.Config{LockTimeout: 30 * time.Millisecond, Retry: once}, func(t *testing.T, db *uow.DB) {
		Code(t, transfer(t.Context(), db, a, b), "55P03")
		Code(t, apply(t.Context(), db, a, b), "55P03")
		Code(t, db.Do(t.Context(), uow.Options{}, func(ctx context.Context, tx *uow.Tx) error {
			_, err := tx.Exec(ctx, addSQL, b, 1)
			return err
		}), "55P03")
	})
	Equal(t, "balance", r.balance(a), 100)
}

func TestLockTimeoutCoversAFirstLockTable(t *testing.T) {
	r := onCluster(t, uow.Config{}, accountsSchema, distribute)
	table := r.side.Config().ConnConfig.User + ".accounts"
	r.eachMode(uow.Config{LockTimeout: 30 * time.Millisecond, Retry: once}, func(t *testing.T, db *uow.DB) {
		lockTable := func(ctx context.Context, tx *uow.Tx) error {
			_, err := tx.Exec(ctx, `LOCK TABLE accounts`)
			tx.Queue(addSQL, 1, 1)
			return err
		}
		commit := Hold(t, r.Workers[0].DSN(), `SELECT FROM `+table+` WHERE false`)
		Is(t, db.Do(t.Context(), uow.Options{}, lockTable), retry.ErrExhausted) // Citus reports this timeout as a lost worker
		commit()
		OK(t, db.Do(t.Context(), uow.Options{LockTimeout: time.Minute}, lockTable))
	})
}

// onWorkerSQL runs on the worker of its row.
const onWorkerSQL = `SELECT concat_ws('|', current_setting('lock_timeout'), current_setting('app.user', true)) FROM accounts WHERE id = $1`

func TestSettingsReachTheWorkersAndLeave(t *testing.T) {
	r := newRig(t, uow.Config{}, accountsSchema, distribute)
	a, b := r.onTwoWorkers()
	const hostile = `it's; $v$ \ "x"`
	cfg := uow.Config{Settings: func(context.Context) (map[string]string, error) { return map[string]string{"app.user": hostile}, nil }}
	r.eachMode(cfg, func(t *testing.T, db *uow.DB) {
		_, err := uow.Run(t.Context(), db, with(accounts.ForUpdate(a)), uow.Work[int, int]{
			Read: func(_ context.Context, q uow.Reader) (int, error) {
				Equal(t, "in Read", One[string](t, q, onWorkerSQL, a), "5s|"+hostile)
				return 0, nil
			},
			Write: func(ctx context.Context, tx *uow.Tx, _ int) (int, error) {
				for _, join := range []bool{false, true} {
					inner := uow.Options{Join: join, LockTimeout: time.Second, Settings: map[string]string{"app.user": "inner"}}
					OK(t, tx.Do(ctx, inner, func(_ context.Context, tx *uow.Tx) error {
						Equal(t, "in an inner unit", []string{One[string](t, tx, onWorkerSQL, a), One[string](t, tx, onWorkerSQL, b)}, []string{"1s|inner", "1s|inner"})
						return nil
					}))
					Equal(t, "after it", []string{One[string](t, tx, onWorkerSQL, a), One[string](t, tx, onWorkerSQL, b)}, []string{"5s|" + hostile, "5s|" + hostile})
				}
				return 0, nil
			},
		})
		OK(t, err)
		Equal(t, "in Ambient", One[string](t, db.Ambient(), onWorkerSQL, a), "0|"+hostile)
		for _, conn := range db.Pool().AcquireAllIdle(t.Context()) {
			Equal(t, "in the worker's session", One[string](t, conn, onWorkerSQL, a), "0|")
			Equal(t, "in the coordinator's", One[string](t, conn, `SHOW citus.propagate_set_commands`) == "local", false)
			conn.Release()
		}
	})
}

// A first statement that takes no snapshot delays the opening, which then runs inside the savepoint.
func TestSettingsOutliveAFirstInnerUnitThatFails(t *testing.T) {
	r := newRig(t, uow.Config{}, accountsSchema, distribute)
	a, b := r.onTwoWorkers()
	refusal := errors.New("refused")
	r.eachMode(uow.Config{}, func(t *testing.T, db *uow.DB) {
		OK(t, db.Do(t.Context(), uow.Options{Settings: map[string]string{"app.user": "ann"}}, func(ctx context.Context, tx *uow.Tx) error {
			Is(t, tx.Do(ctx, uow.Options{}, func(ctx context.Context, tx *uow.Tx) error {
				_, err := tx.Exec(ctx, `SET CONSTRAINTS ALL DEFERRED`)
				OK(t, err)
				Equal(t, "inside", One[string](t, tx, onWorkerSQL, a), "5s|ann")
				return refusal
			}), refusal)
			Equal(t, "after it", []string{One[string](t, tx, onWorkerSQL, a), One[string](t, tx, onWorkerSQL, b)}, []string{"5s|ann", "5s|ann"})
			return nil
		}))
	})
}

func TestSearchPathReachesTheWorkers(t *testing.T) {
	r := onCluster(t, uow.Config{}, accountsSchema, distribute)
	const path = `public, "$user"`
	OK(t, r.db.Do(t.Context(), uow.Options{Settings: map[string]string{"search_path": path}}, func(_ context.Context, tx *uow.Tx) error {
		Equal(t, "on the worker", One[string](t, tx, `SELECT current_setting('search_path') FROM accounts WHERE id = 1`), "public, "+r.side.Config().ConnConfig.User)
		Equal(t, "on the coordinator", One[string](t, tx, `SHOW search_path`), path)
		return nil
	}))
}

func TestRowSecurityOnTheWorkers(t *testing.T) {
	r := onCluster(t, uow.Config{}, accountsSchema, `ALTER TABLE accounts ENABLE ROW LEVEL SECURITY`, `CREATE POLICY own ON accounts USING (id % 2 = current_setting('app.tenant')::int)`,
		distribute, `ALTER TABLE accounts FORCE ROW LEVEL SECURITY`)
	odd := func(locks ...lockorder.Lock) uow.Options {
		return uow.Options{Locks: locks, Settings: map[string]string{"app.tenant": "1"}}
	}
	var rows []account
	OK(t, r.db.Do(t.Context(), odd(accounts.ForUpdate(1, 2, 3).AllowMissing().Into(&rows)), nothing))
	Equal(t, "rows", ids(rows), []int64{1, 3})
	OK(t, r.db.Do(t.Context(), odd(byEmail.ForUpdate("99@", "98@").AllowMissing().Into(&rows)), nothing))
	Equal(t, "rows by email", ids(rows), []int64{1})
	Is(t, r.db.Apply(t.Context(), odd(accounts.ForUpdate(1, 2)), uow.SQL(addSQL, 1, 1)), lockorder.ErrMissing)
}

func TestARoleMustBeAbleToLogInToTheWorkers(t *testing.T) {
	r := onCluster(t, uow.Config{}, accountsSchema, distribute, `GRANT ALL ON accounts TO PUBLIC`)
	owner := r.side.Config().ConnConfig.User
	dsn, err := r.NewRole(t.Context())
	OK(t, err)
	other, super := pgtest.Pool(t, dsn, 1).Config().ConnConfig.User, pgtest.Pool(t, r.Coordinator.DSN(), 1)
	Exec(t, super, `CREATE ROLE no_login`)
	Exec(t, super, `GRANT no_login, `+other+` TO `+owner)
	Exec(t, super, `GRANT USAGE ON SCHEMA `+owner+` TO PUBLIC`)
	as := func(role string) error {
		o := uow.Options{Locks: lockorder.Set{accounts.ForUpdate(1, 2)}, Settings: map[string]string{"role": role, "search_path": owner}}
		return r.db.Do(t.Context(), o, func(_ context.Context, tx *uow.Tx) error {
			Equal(t, "on the worker", One[string](t, tx, `SELECT current_user || (id * 0) FROM accounts WHERE id = 1`), role+"0")
			return nil
		})
	}
	OK(t, as(other))
	err = as("no_login")
	Says(t, err, "no_login", "pg_dist_authinfo")
	Equal(t, "reason to retry", retry.Classify(err), retry.None)
}

func TestASchemaForEachTenant(t *testing.T) {
	r := onCluster(t, uow.Config{})
	super := pgtest.Pool(t, r.Coordinator.DSN(), 1)
	owner := r.side.Config().ConnConfig.User
	for _, tenant := range []string{"north", "south"} {
		Exec(t, super, `CREATE SCHEMA `+tenant+` AUTHORIZATION `+owner)
		Exec(t, r.side, `SET LOCAL search_path = `+tenant+`; `+accountsSchema)
		Exec(t, r.side, `SELECT citus_schema_distribute($1::text::regnamespace)`, tenant)
		t.Cleanup(func() { _, _ = super.Exec(context.Background(), `DROP SCHEMA `+tenant+` CASCADE`) })
	}
	for _, tenant := range []string{"north", "south", "south"} {
		db := r.open(uow.Config{Settings: func(context.Context) (map[string]string, error) { return map[string]string{"search_path": tenant}, nil }}, "")
		OK(t, transfer(t.Context(), db, 1, 2))
		OK(t, apply(t.Context(), db, 1, 2))
		Is(t, apply(t.Context(), db, 1, 99), lockorder.ErrMissing)
	}
	Equal(t, "balances", One[[]int](t, r.side, `SELECT ARRAY[(SELECT balance FROM north.accounts WHERE id = 2), (SELECT balance FROM south.accounts WHERE id = 2)]`), []int{102, 104})
}

func TestReadCannotWrite(t *testing.T) {
	r := newRig(t, uow.Config{}, accountsSchema, distribute)
	_, err := uow.Run(t.Context(), r.db, uow.Options{Retry: &once}, uow.Work[int, int]{
		Read: func(ctx context.Context, q uow.Reader) (int, error) {
			return uow.Get[int](ctx, q, addSQL+` RETURNING id`, 1, 1)
		},
		Write: func(context.Context, *uow.Tx, int) (int, error) { return 0, nil },
	})
	Code(t, err, "25006")
	Equal(t, "balance", r.balance(1), 100)
}
