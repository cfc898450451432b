package uow_test

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/uow"
)

func TestATableLockPrecedesTheSnapshot(t *testing.T) {
	const lockSQL = `LOCK TABLE notes IN EXCLUSIVE MODE`
	const ifAbsentSQL = `INSERT INTO notes (text) SELECT 'second' WHERE NOT EXISTS (SELECT FROM notes)`
	inEveryMode(t, uow.Config{Retry: noRetries}, func(t *testing.T, f *fixture) {
		race := func(fn callback) {
			commit := kit.Hold(f.t, f.dsn, `INSERT INTO notes (text) VALUES ('first')`)
			wait := kit.Go(func() error {
				return f.Do(t.Context(), uow.Options{Isolation: pgx.RepeatableRead}, inTurn(fn, queueing(ifAbsentSQL)))
			})
			pgtest.WaitBlocked(f.t, f.dsn, 1)
			commit()
			kit.OK(f.t, wait())
		}
		for name, first := range map[string]callback{
			"Exec":                    executing("/* first */ lock notes"),
			"Queue":                   queueing(lockSQL),
			"after SET":               inTurn(queueing("SET LOCAL work_mem = '8MB'"), executing(lockSQL)),
			"in one string":           executing(lockSQL + ";" + ifAbsentSQL),
			"in a savepoint":          asInner(plain, executing(lockSQL)),
			"joined":                  asInner(uow.Options{Join: true}, queueing(lockSQL)),
			"as strict an inner unit": asInner(uow.Options{Isolation: pgx.RepeatableRead}, executing(lockSQL)),
			"a batch": func(ctx context.Context, tx *uow.Tx) error {
				var b pgx.Batch
				b.Queue(lockSQL)
				return tx.SendBatch(ctx, &b).Close()
			},
		} {
			f.coldAndWarm(name, func(*testing.T) {
				race(first)
				f.wantNotes("first")
			})
		}
		race(inTurn(executing("SELECT 1"), executing(lockSQL)))
		f.wantNotes("first", "second")
	})
}

func TestSetTransactionComesFirst(t *testing.T) {
	inEveryMode(t, uow.Config{LockTimeout: 3 * time.Second}, func(t *testing.T, f *fixture) {
		showing := func(setting, want string) callback {
			return func(_ context.Context, tx *uow.Tx) error {
				kit.Equal(f.t, setting, kit.One[string](f.t, tx, "SELECT current_setting($1)", setting), want)
				return nil
			}
		}
		f.coldAndWarm("DEFERRABLE", func(t *testing.T) {
			kit.OK(t, f.Do(t.Context(), uow.Options{Isolation: pgx.Serializable, ReadOnly: true},
				inTurn(executing("SET TRANSACTION DEFERRABLE"), showing("transaction_deferrable", "on"), showing("lock_timeout", "3s"))))
		})
		f.coldAndWarm("ISOLATION LEVEL", func(t *testing.T) {
			kit.OK(t, f.do(inTurn(queueing("SET TRANSACTION ISOLATION LEVEL SERIALIZABLE"), queueing("SET LOCAL lock_timeout = '7s'"),
				asInner(uow.Options{Isolation: pgx.Serializable}, noting("a")), showing("lock_timeout", "7s"))))
			f.wantNotes("a")
		})
		f.coldAndWarm("SNAPSHOT", func(t *testing.T) {
			exporter, err := f.outside.BeginTx(t.Context(), pgx.TxOptions{IsoLevel: pgx.RepeatableRead})
			kit.OK(t, err)
			defer func() { kit.OK(t, exporter.Rollback(t.Context())) }()
			snapshot := kit.One[string](t, exporter, "SELECT pg_export_snapshot()")
			kit.Exec(t, f.outside, noteSQL, "later")
			kit.OK(t, f.Do(t.Context(), uow.Options{Isolation: pgx.RepeatableRead}, inTurn(executing("SET TRANSACTION SNAPSHOT '"+snapshot+"'"),
				queueing("INSERT INTO notes (text) SELECT 'saw ' || count(*) FROM notes"))))
			f.wantNotes("later", "saw 0")
		})
		// A read-only unit has no id, and so would be repeated after a lost commit.
		for _, fn := range []callback{
			inTurn(executing("SET TRANSACTION READ WRITE"), replacing(nil, executing(noteSQL, "a"))),
			executing("SET LOCAL transaction_read_only = off; INSERT INTO notes (text) VALUES ('a')"),
		} {
			kit.Says(t, f.Do(t.Context(), uow.Options{ReadOnly: true}, fn), "READ WRITE")
			f.wantNotes()
		}
	})
}

func TestWhateverComesFirstIsInsideTheTransaction(t *testing.T) {
	inEveryMode(t, uow.Config{}, func(t *testing.T, f *fixture) {
		viaConn := func(text string) callback {
			return func(ctx context.Context, tx *uow.Tx) error {
				conn := tx.Pgx().Conn()
				kit.Equal(f.t, "status", conn.PgConn().TxStatus(), 'T')
				return errorOf(conn.Exec(ctx, noteSQL, text))
			}
		}
		for name, write := range map[string]callback{
			"Exec":               executing(noteSQL, "a"),
			"no arguments":       executing("INSERT INTO notes (text) VALUES ('a')"),
			"two statements":     executing("SELECT 1; INSERT INTO notes (text) VALUES ('a')"),
			"named arguments":    executing("INSERT INTO notes (text) VALUES (@a)", pgx.NamedArgs{"a": "a"}),
			"a mode of its own":  executing(noteSQL, pgx.QueryExecModeExec, "a"),
			"Conn":               viaConn("a"),
			"Conn after LOCK":    inTurn(executing("LOCK notes"), viaConn("a")),
			"Conn in savepoints": inTurn(replacing(nil, asInner(plain, viaConn("undone"), returning(errOwn))), asInner(plain, viaConn("a"))),
			"after a bad argument": inTurn(replacing(nil, executing(noteSQL, make(chan int))),
				executing(noteSQL, "a")),
			"after a failed rewrite": inTurn(replacing(nil, executing("SELECT @a", pgx.StrictNamedArgs{})), executing(noteSQL, "a")),
			"after a finished context": func(ctx context.Context, tx *uow.Tx) error {
				ended, cancel := context.WithCancel(ctx)
				cancel()
				kit.Is(f.t, errorOf(tx.Exec(ended, noteSQL, "never")), context.Canceled)
				return errorOf(tx.Exec(ctx, noteSQL, "a"))
			},
			"CopyFrom": func(ctx context.Context, tx *uow.Tx) error {
				return errorOf(tx.CopyFrom(ctx, pgx.Identifier{"notes"}, []string{"text"}, pgx.CopyFromRows([][]any{{"a"}})))
			},
			"SendBatch": func(ctx context.Context, tx *uow.Tx) error {
				var b pgx.Batch
				b.Queue(noteSQL, "a")
				return errors.Join(tx.SendBatch(ctx, &pgx.Batch{}).Close(), tx.SendBatch(ctx, &b).Close())
			},
			"Begin": func(ctx context.Context, tx *uow.Tx) error {
				return pgx.BeginFunc(ctx, tx.Pgx(), func(tx pgx.Tx) error { return errorOf(tx.Exec(ctx, noteSQL, "a")) })
			},
		} {
			f.coldAndWarm(name, func(t *testing.T) {
				kit.Is(t, f.do(inTurn(write, returning(errOwn))), errOwn)
				f.wantNotes()
				kit.OK(t, f.do(write))
				f.wantNotes("a")
			})
		}
	})
}

func TestAFirstStatementThatTheServerRejectsFailsTheUnit(t *testing.T) {
	inEveryMode(t, uow.Config{}, func(t *testing.T, f *fixture) {
		for code, sql := range map[string]string{"42601": "SELECT 1 +", "42P01": "TABLE nowhere", "22012": "SELECT 1 / 0"} {
			f.coldAndWarm(code, func(t *testing.T) {
				kit.Code(t, f.do(inTurn(replacing(nil, executing(sql)), replacing(nil, executing(noteSQL, "a")))), code)
				f.wantNotes()
				kit.OK(t, f.do(inTurn(replacing(nil, asInner(plain, executing(sql))), executing(noteSQL, "a"))))
				f.wantNotes("a")
			})
		}
	})
}

func TestZeroTimeoutsKeepAStricterSession(t *testing.T) {
	t.Parallel()
	dsn := pgtest.NewDatabase(t, bankSchema)
	const limitsSQL = `SELECT current_setting('lock_timeout') || ' ' || current_setting('idle_in_transaction_session_timeout')`
	kit.EachMode(t, func(t *testing.T, mode pgx.QueryExecMode) {
		for _, c := range []struct {
			lock, idle string
			config     uow.Config
			want       string
		}{
			{"1s", "5s", uow.Config{}, "1s 5s"},
			{"1234ms", "59999ms", uow.Config{}, "1234ms 59999ms"},
			{"0", "2d", uow.Config{}, "5s 1min"},
			{"1h", "0", uow.Config{}, "5s 1min"},
			{"1s", "5s", uow.Config{LockTimeout: 2 * time.Second, IdleTimeout: -1}, "2s 0"},
		} {
			f := fixtureOn(t, dsn, 1, c.config, inMode(mode), func(p *pgxpool.Config) {
				p.ConnConfig.RuntimeParams["lock_timeout"], p.ConnConfig.RuntimeParams["idle_in_transaction_session_timeout"] = c.lock, c.idle
			})
			look := func(_ context.Context, q uow.Reader) error {
				kit.Equal(t, "limits", kit.One[string](t, q, limitsSQL), c.want)
				return nil
			}
			inTx := func(ctx context.Context, tx *uow.Tx) error { return look(ctx, tx) }
			kit.OK(t, errors.Join(f.do(inTx), reading(t.Context(), f, look), f.do(inTurn(executing("LOCK notes"), inTx)),
				f.Do(t.Context(), uow.Options{Locks: lockorder.Set{accounts.ForUpdate(1)}}, inTx),
				f.do(inTurn(asInner(uow.Options{LockTimeout: time.Hour}, noting("a")), inTx))))
			f.wantNotes("a")
		}
	})
}

func TestASlowNetworkIsNoLockTimeout(t *testing.T) {
	t.Parallel()
	dsn := pgtest.NewDatabase(t, bankSchema)
	var units []func() error
	for mode := pgx.QueryExecModeCacheStatement; mode <= pgx.QueryExecModeSimpleProtocol; mode++ {
		f, proxy := proxiedFixture(t, dsn, uow.Config{LockTimeout: 50 * time.Millisecond, Retry: noRetries}, inMode(mode))
		f.backend()
		proxy.SetDelay(300 * time.Millisecond)
		units = append(units, func() error {
			return f.Do(t.Context(), uow.Options{Locks: lockorder.Set{accounts.ForUpdate(int64(mode))}}, queueing(addSQL, int64(mode), 1))
		})
	}
	kit.OK(t, errors.Join(kit.Parallel(len(units), func(i int) error { return units[i]() })...))
}

func TestTheLockTimeoutBoundsAFirstStatement(t *testing.T) {
	inEveryMode(t, uow.Config{LockTimeout: 10 * time.Millisecond, Retry: noRetries}, func(t *testing.T, f *fixture) {
		defer kit.Hold(t, f.dsn, "LOCK notes")()
		for name, first := range map[string]callback{"Exec": executing(noteSQL, "a"), "Queue": noting("a"), "LOCK": executing("LOCK notes")} {
			f.coldAndWarm(name, func(t *testing.T) { kit.Code(t, f.do(first), "55P03") })
		}
		f.coldAndWarm("Apply", func(t *testing.T) { kit.Code(t, f.Apply(t.Context(), plain, uow.SQL(noteSQL, "a")), "55P03") })
	})
}
