package faults

import (
	"context"
	"errors"
	"log/slog"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/live"
	"github.com/pguow/pguow/internal/testenv/pgserver"
	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
)

var errNotThere = errors.New("the caller's own refusal")

func doing(name string, options uow.Options, fn func(context.Context, *uow.Tx) error) way {
	return way{name: name, commit: "COMMIT", write: func(ctx context.Context, db *uow.DB, o *outcome) error {
		return db.Do(ctx, options, func(ctx context.Context, tx *uow.Tx) error { return o.called(tx, fn(ctx, tx)) })
	}}
}

func addOne(ctx context.Context, tx *uow.Tx) error {
	_, err := tx.Exec(ctx, incrementSQL, 1)
	return err
}

// onPrimary stands for a decision that a stale row would get wrong.
func onPrimary(ctx context.Context, q uow.Reader, options ...any) error {
	stale, err := uow.Get[bool](ctx, q, `SELECT pg_is_in_recovery() OR current_setting('default_transaction_read_only')::bool`, options...)
	if stale || err != nil {
		return errNotThere
	}
	return nil
}

func reading(name string, read func(context.Context, uow.Reader) error) way {
	return way{name: name, commit: "COMMIT", write: func(ctx context.Context, db *uow.DB, o *outcome) error {
		_, err := uow.Run(ctx, db, uow.Options{}, uow.Work[bool, bool]{
			Read: func(ctx context.Context, q uow.Reader) (bool, error) { return true, read(ctx, q) },
			Write: func(ctx context.Context, tx *uow.Tx, _ bool) (bool, error) {
				return true, o.called(tx, addOne(ctx, tx))
			},
		})
		return err
	}}
}

// These meet a read-only server in ways that units does not.
var (
	writers = append([]way{
		doing("inner unit, error dropped", uow.Options{}, func(ctx context.Context, tx *uow.Tx) error {
			_ = tx.Do(ctx, uow.Options{}, addOne)
			return nil
		}),
		doing("after an inner ReadOnly unit", uow.Options{}, func(ctx context.Context, tx *uow.Tx) error {
			_ = tx.Do(ctx, uow.Options{ReadOnly: true}, func(ctx context.Context, tx *uow.Tx) error { return onPrimary(ctx, tx) })
			return addOne(ctx, tx)
		}),
		doing("error replaced", uow.Options{}, func(ctx context.Context, tx *uow.Tx) error {
			if addOne(ctx, tx) != nil {
				return errNotThere
			}
			return nil
		}),
		doing("LOCK TABLE first", uow.Options{}, func(ctx context.Context, tx *uow.Tx) error {
			tx.Queue(`LOCK counters IN EXCLUSIVE MODE`)
			return addOne(ctx, tx)
		}),
		doing("Serializable", uow.Options{Isolation: pgx.Serializable}, addOne),
	}, units...)
	deciders = []way{
		doing("callback decides", uow.Options{}, func(ctx context.Context, tx *uow.Tx) error {
			if err := onPrimary(ctx, tx); err != nil {
				return err
			}
			return addOne(ctx, tx)
		}),
		reading("Read decides", func(ctx context.Context, q uow.Reader) error { return onPrimary(ctx, q) }),
		reading("Read decides, unbatched", func(ctx context.Context, q uow.Reader) error { return onPrimary(ctx, q, pgx.QueryExecModeExec) }),
	}
)

// crowded gives r a DB whose pool has more connections than a unit has attempts.
func (r *rig) crowded(attempts int, dsn string) {
	pool := pgtest.Pool(r.T, dsn, 3)
	var err error
	r.db, err = uow.New(pool, uow.Config{Retry: retry.Policy{MaxAttempts: attempts}, Logger: slog.New(slog.DiscardHandler)})
	must(r.T, err)
	r.fill()
}

// fill replaces each connection of the pool.
func (r *rig) fill() {
	pool := r.db.Pool()
	pool.Reset()
	for range pool.Config().MaxConns {
		conn, err := pool.Acquire(r.Context())
		must(r.T, err)
		defer conn.Release()
	}
}

func (r *rig) leadTo(s *pgserver.Server) { must(r.T, r.proxy.Retarget(s.DSN())) }

// oneUnit checks that a unit which only reads, or fails to write, ends so in its first attempt.
func oneUnit(t *testing.T, db *uow.DB, options uow.Options, read, write func(context.Context, uow.Reader) error) error {
	t.Helper()
	reads := 0
	_, err := uow.Run(t.Context(), db, options, uow.Work[bool, bool]{
		Read: func(ctx context.Context, q uow.Reader) (bool, error) {
			reads++
			return true, read(ctx, q)
		},
		Write: func(ctx context.Context, tx *uow.Tx, _ bool) (bool, error) { return true, write(ctx, tx) },
	})
	kit.Equal(t, "attempts", reads, 1)
	return err
}

func executing(sql string) func(context.Context, uow.Reader) error {
	return func(ctx context.Context, q uow.Reader) error {
		_, err := q.Exec(ctx, sql)
		return err
	}
}

var looks, writes = executing(`SELECT FROM counters`), executing(`UPDATE counters SET n = 0`)

func TestAPoolLeavesAServerThatIsNotThePrimary(t *testing.T) {
	t.Parallel()
	old := pgtest.Server(t, pgserver.Options{})
	r := newRig(t, setup{server: old})
	primary := newReplica(t, old)
	must(t, primary.Promote(t.Context()))
	r.moveTo(old, primary)
	standby := newReplica(t, primary)
	on := func(s *pgserver.Server) string { return strings.Replace(r.dsn, primary.Addr(), s.Addr(), 1) }
	test := func(name string, test func(*testing.T, *rig)) {
		t.Run(name, func(t *testing.T) {
			must(t, old.SetReadOnly(t.Context(), false))
			test(t, &rig{T: t, proxy: r.proxy, dsn: r.dsn, probe: r.probe})
		})
	}
	// heals runs each way, and the exec modes in turn, on a pool that strand has left on the wrong server.
	heals := func(r *rig, ways []way, strand func(dsn string)) {
		for i, w := range ways {
			strand(r.proxy.DSN() + "&default_query_exec_mode=" + direct[i%len(direct)].mode)
			r.leadTo(primary)
			r.wantCommitted(r.write(r.Context(), w))
			r.db.Pool().Close()
		}
	}
	all := append(deciders[:len(deciders):len(deciders)], writers...)

	test("plain pgx stays", func(t *testing.T, r *rig) {
		r.leadTo(old)
		r.crowded(2, r.proxy.DSN()+"&target_session_attrs=read-write")
		must(t, old.SetReadOnly(t.Context(), true))
		r.leadTo(primary)
		for range 4 {
			kit.Code(t, r.write(t.Context(), plainPgx).err, "25006")
		}
	})
	test("it turns read-only and keeps its sessions", func(t *testing.T, r *rig) {
		heals(r, all, func(dsn string) {
			must(t, old.SetReadOnly(t.Context(), false))
			r.leadTo(old)
			r.crowded(2, dsn)
			must(t, old.SetReadOnly(t.Context(), true))
		})
	})
	test("it was read-only when the pool connected", func(t *testing.T, r *rig) {
		must(t, old.SetReadOnly(t.Context(), true))
		heals(r, writers, func(dsn string) {
			r.leadTo(old)
			r.crowded(2, dsn)
		})
	})
	test("it is a standby", func(_ *testing.T, r *rig) {
		heals(r, all, func(dsn string) {
			r.leadTo(standby)
			r.crowded(2, dsn)
		})
	})
	test("the connection string names both", func(t *testing.T, r *rig) {
		r.crowded(2, strings.Replace(r.dsn, primary.Addr(), old.Addr()+","+primary.Addr(), 1)+"&target_session_attrs=read-write")
		must(t, old.SetReadOnly(t.Context(), true))
		r.wantCommitted(r.write(t.Context(), doQueue))
	})
	test("PgBouncer keeps its connections to it", func(t *testing.T, r *rig) {
		dsn := pgtest.PgBouncer(t, r.proxy.DSN()) + "&default_query_exec_mode=exec"
		r.leadTo(standby)
		r.crowded(2, dsn)
		must(t, r.db.Pool().Ping(t.Context()))
		r.leadTo(primary)
		r.wantCommitted(r.write(t.Context(), doQueue))

		for _, w := range []way{apply, lazyExec, deciders[1]} {
			must(t, old.SetReadOnly(t.Context(), false))
			r.leadTo(old)
			r.crowded(2, pgtest.PgBouncer(t, r.proxy.DSN())+"&default_query_exec_mode=exec")
			must(t, r.db.Pool().Ping(t.Context()))
			must(t, old.SetReadOnly(t.Context(), true))
			r.leadTo(primary)
			r.wantCommitted(r.write(t.Context(), w))
		}
	})
	test("a ReadOnly unit finishes there, and the next has left", func(t *testing.T, r *rig) {
		r.leadTo(old)
		r.crowded(1, r.proxy.DSN())
		must(t, old.SetReadOnly(t.Context(), true))
		r.leadTo(primary)
		decide := func(ctx context.Context, tx *uow.Tx) error { return onPrimary(ctx, tx) }
		kit.Is(t, r.db.Do(t.Context(), uow.Options{ReadOnly: true}, decide), errNotThere)
		must(t, r.db.Do(t.Context(), uow.Options{ReadOnly: true}, decide))
	})
	test("with no primary the policy runs out", func(t *testing.T, r *rig) {
		r.crowded(3, on(standby))
		for _, w := range []way{doQueue, apply, run} {
			o := r.write(t.Context(), w)
			r.wantFailed(o, retry.ErrExhausted)
			kit.Code(t, o.err, "25006")
			kit.Says(t, o.err, "3 attempts", "target_session_attrs=read-write")
		}
	})
	test("a write that the caller has forbidden fails at once", func(t *testing.T, r *rig) {
		must(t, old.SetReadOnly(t.Context(), true))
		for _, s := range []*pgserver.Server{primary, old, standby} {
			r.crowded(3, on(s))
			kit.Code(t, oneUnit(t, r.db, uow.Options{}, writes, looks), "25006")
			kit.Code(t, oneUnit(t, r.db, uow.Options{ReadOnly: true}, looks, writes), "25006")
			if s != standby {
				kit.Code(t, oneUnit(t, r.db, uow.Options{}, looks, func(ctx context.Context, tx uow.Reader) error {
					return tx.(*uow.Tx).Do(ctx, uow.Options{ReadOnly: true}, addOne)
				}), "25006")
			}
			kit.Equal(t, "connections made", r.db.Pool().Stat().NewConnsCount(), 3)
		}
		r.crowded(3, r.dsn)
		kit.Code(t, oneUnit(t, r.db, uow.Options{}, looks, executing(`SET TRANSACTION READ ONLY; UPDATE counters SET n = 0`)), "25006")
	})
	test("a pool that is meant to be read-only is left alone", func(t *testing.T, r *rig) {
		must(t, old.SetReadOnly(t.Context(), true))
		for dsn, options := range map[string]uow.Options{on(standby): {ReadOnly: true}, on(old): {}} {
			r.crowded(3, dsn)
			must(t, oneUnit(t, r.db, options, looks, looks))
			kit.Equal(t, "connections made", r.db.Pool().Stat().NewConnsCount(), 3)
		}
		for _, dsn := range []string{
			on(standby) + "&target_session_attrs=standby", on(standby) + "&target_session_attrs=prefer-standby", on(old) + "&target_session_attrs=read-only",
			r.dsn + "&default_transaction_read_only=on", r.dsn + "&options=-c%20default_transaction_read_only%3Don",
		} {
			r.crowded(3, dsn)
			kit.Code(t, oneUnit(t, r.db, uow.Options{}, looks, writes), "25006")
			kit.Equal(t, "connections made", r.db.Pool().Stat().NewConnsCount(), 3)
		}
	})
	test("units that learn it together reset the pool once", func(t *testing.T, r *rig) {
		r.leadTo(standby)
		r.crowded(2, r.proxy.DSN())
		r.leadTo(primary)
		all := kit.Barrier(3)
		must(t, errors.Join(kit.Parallel(3, func(int) error {
			return r.db.Do(t.Context(), uow.Options{}, func(ctx context.Context, tx *uow.Tx) error {
				all()
				return addOne(ctx, tx)
			})
		})...))
		kit.Equal(t, "resets", live.Of(r.db.Pool()).Resets.Load(), 1)
	})
}
