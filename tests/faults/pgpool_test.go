package faults

import (
	"context"
	"errors"
	"net/url"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/testenv/pgserver"
	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/internal/testenv/wireproxy"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/optimistic"
	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
)

// With a list, Pgpool-II takes every other function for a read. Without, it asks whether the function is volatile.
const writeList = "write_function_list = 'nextval,setval'"

const balancedSchema = schema + `
CREATE FUNCTION increment(bigint) RETURNS void LANGUAGE sql AS '` + incrementSQL + `';
CREATE TABLE notes (n int CHECK (n > 0));`

// whereSQL is a query that Pgpool-II may balance.
const whereSQL = `SELECT current_setting('in_hot_standby') || ' ' || coalesce(current_setting('app.tenant', true), '')`

// balanced is a role of its own on a primary and its standby.
type balanced struct {
	*testing.T
	primary, standby *pgserver.Server
	dsn              string
}

func (b balanced) pgpool(settings ...string) string {
	return pgtest.Pgpool(b.T, b.dsn, b.standby.Addr(), settings...)
}

func (b balanced) rig(pooler string, route route, config uow.Config) *rig {
	// Pgpool-II spends two seconds on the cancel request for a lost connection, which meanwhile keeps its place in the pool.
	roomy := func(c *pgxpool.Config) { c.MaxConns = 4 }
	return newRig(b.T, setup{server: b.primary, dsn: b.dsn, pooler: pooler, route: route, config: config, pool: roomy})
}

func TestPgpool(t *testing.T) {
	t.Parallel()
	pgtest.Need(t, "pgpool")
	primary := pgtest.Server(t, pgserver.Options{})
	standby := newReplica(t, primary)
	test := func(name string, test func(balanced)) {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			b := balanced{t, primary, standby, pgtest.NewRole(t, primary, balancedSchema)}
			must(t, standby.CatchUp(t.Context(), primary))
			test(b)
		})
	}
	for name, setting := range map[string]string{"by volatility": "", "by list": writeList} {
		for _, route := range direct {
			if setting == "" && route != direct[0] && !*everyByte {
				continue
			}
			test(name+"/"+route.mode, func(b balanced) {
				// With this, a backend that ends unannounced takes the primary out of service.
				pooler := b.pgpool(setting, "failover_on_backend_shutdown = on")
				r := b.rig(pooler, route, uow.Config{})
				kit.Equal(b.T, "plain pgx is balanced", kit.One[string](b.T, r.db.Pool(), whereSQL), "on ")
				b.everyWayCommitsOnce(r)
				aRetryReadsFromThePrimary(r)
				failuresWriteNothing(r)
				lostCommitsAreResolved(r)
				settingsHold(b.rig(pooler, route, uow.Config{Settings: func(context.Context) (map[string]string, error) {
					return map[string]string{"app.tenant": "7"}, nil
				}}))
			})
		}
	}
	test("it does not hang over a cold cache", func(b balanced) {
		r := b.rig(b.pgpool(), direct[0], uow.Config{})
		for i := range 60 {
			must(b.T, r.db.Pool().AcquireFunc(b.Context(), func(c *pgxpool.Conn) error { return c.Conn().DeallocateAll(b.Context()) }))
			r.wantCommitted(r.write(b.Context(), writers[i%len(writers)]))
		}
	})
	test("balancing after a write is refused", func(b balanced) {
		r := b.rig(b.pgpool(writeList, "disable_load_balance_on_write = 'off'"), direct[0], uow.Config{})
		first := r.write(b.Context(), apply) // it hears of that only with its COMMIT
		r.wantUnknown(first, 1)
		kit.Says(b.T, first.err, "disable_load_balance_on_write")
		for _, w := range units {
			r.wantFailed(r.write(b.Context(), w), failure.ErrSplit)
		}
	})
	test("a wrong login fails at once", func(b balanced) {
		r, pooler := b.rig("", direct[0], uow.Config{}), b.pgpool()
		r.through(edited(b.T, pooler, wrongPassword)).wantRefusedAtOnce(doQueue, "authentication failed")
		r.through(edited(b.T, pooler, func(u *url.URL) { u.User = url.UserPassword("nobody", "x") })).wantRefusedAtOnce(doQueue, "authentication failed")
		r.through(edited(b.T, pooler, func(u *url.URL) { u.Path = "/absent" })).wantRefusedAtOnce(doQueue, "does not exist")
	})
	test("it loses the primary", func(b balanced) {
		link, err := wireproxy.Start(b.dsn)
		must(b.T, err)
		b.Cleanup(link.Close)
		r := b.rig(pgtest.Pgpool(b.T, link.DSN(), standby.Addr(), writeList, "failover_on_backend_error = off"), direct[0], uow.Config{})

		undo := r.atCommit(`PERFORM pg_advisory_xact_lock(1)`)
		for _, w := range []way{doQueue, apply} {
			release := r.hold(`SELECT pg_advisory_xact_lock(1)`)
			_, finish := r.start(b.Context(), w)
			r.awaitWaiter("Lock")
			link.CutAll()
			release()
			o := finish()
			if r.wantTrue(o); w.name == doQueue.name {
				r.wantCommitted(o)
			}
		}
		undo()

		link.Refuse(true)
		link.CutAll()
		r.db.Pool().Reset()
		dials := r.dials.Load()
		o, finish := r.start(b.Context(), doQueue)
		await(b.T, "Pgpool-II has failed to reach the primary", func() bool {
			select {
			case <-o.done:
				return true
			default:
				return r.dials.Load() > dials+2
			}
		})
		link.Refuse(false)
		r.wantCommitted(finish())
	})
}

func aRetryReadsFromThePrimary(r *rig) {
	reads := 0
	r.wantCommitted(r.write(r.Context(), reading("Run", func(ctx context.Context, q uow.Reader) error {
		if reads++; reads == 1 {
			return optimistic.ErrConflict
		}
		where, err := uow.Get[string](ctx, q, whereSQL)
		kit.Equal(r.T, "standby", where, "off ")
		return err
	})))
}

func (b balanced) everyWayCommitsOnce(r *rig) {
	byFunction := uow.SQL(`SELECT increment($1)`, 1)
	all := append([]way{
		modify, deciders[0],
		{name: apply.name, write: func(ctx context.Context, db *uow.DB, _ *outcome) error {
			return db.Apply(ctx, uow.Options{}, byFunction)
		}},
		doing("CopyFrom, and an inner unit that fails", uow.Options{}, func(ctx context.Context, tx *uow.Tx) error {
			if _, err := tx.CopyFrom(ctx, pgx.Identifier{"notes"}, []string{"n"}, pgx.CopyFromRows([][]any{{1}})); err != nil {
				return err
			}
			kit.Code(r.T, tx.Do(ctx, uow.Options{}, func(ctx context.Context, tx *uow.Tx) error {
				return errors.Join(addOne(ctx, tx), executing(`INSERT INTO notes VALUES (0)`)(ctx, tx))
			}), "23514")
			return addOne(ctx, tx)
		}),
		doing("a query after the locks", locked, func(ctx context.Context, tx *uow.Tx) error { return errors.Join(onPrimary(ctx, tx), addOne(ctx, tx)) }),
		doing("an advisory lock", uow.Options{Locks: lockorder.Set{lockorder.Advisory("counter", "1")}}, func(ctx context.Context, tx *uow.Tx) error {
			pid := kit.One[int](r.T, tx, `SELECT pg_backend_pid()`)
			kit.Equal(r.T, "advisory locks on the primary", ask[int](r, `SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND pid = $1`, pid), 1)
			return addOne(ctx, tx)
		}),
	}, writers...)
	for _, w := range all {
		for range 2 { // on a cold cache, and a warm one
			if w.name == modify.name || w.name == run.name { // they may read there
				must(r.T, b.standby.CatchUp(r.Context(), b.primary))
			}
			o := r.write(r.Context(), w)
			r.wantCommitted(o)
			r.wantCalls(o, 1)
		}
	}
}

func failuresWriteNothing(r *rig) {
	ctx, add := r.Context(), uow.SQL(incrementSQL, 1)
	o := r.expect(apply)
	for range 2 {
		kit.Code(r.T, r.db.Apply(ctx, uow.Options{}, uow.SQL(`SELECT 1 / $1::int`, 0), add), "22012")
		kit.Code(r.T, r.db.Apply(ctx, locked, add, uow.SQL(`INSERT INTO notes VALUES (0)`)), "23514")
		kit.Is(r.T, r.db.Apply(ctx, uow.Options{Locks: lockorder.Set{counters.ForUpdate(1, 3)}}, add), lockorder.ErrMissing)
		kit.Code(r.T, oneUnit(r.T, r.db, uow.Options{}, writes, looks), "25006")
		kit.Code(r.T, oneUnit(r.T, r.db, uow.Options{ReadOnly: true}, looks, writes), "25006")
	}
	release := r.hold(`SELECT FROM counters FOR UPDATE`)
	kit.Code(r.T, r.db.Apply(ctx, uow.Options{LockTimeout: time.Millisecond, Retry: &retry.Policy{MaxAttempts: 1}}, add), "55P03")
	cancelled, cancel := context.WithCancel(ctx)
	_, finish := r.start(cancelled, doQueue)
	r.awaitWaiter("Lock")
	cancel()
	kit.Is(r.T, finish().err, context.Canceled)
	release()
	kit.Equal(r.T, "writes", r.written(o), 0)
}

func lostCommitsAreResolved(r *rig) {
	ctx := r.Context()
	r.each("lost", []way{doQueue, lazyExec}, func(w way) {
		for mode, calls := range map[wireproxy.Mode]int{wireproxy.DropResponse: 1, wireproxy.DropRequest: 2, wireproxy.Linger: 2} {
			r.wantCommitted(r.write(ctx, w))
			o := r.strike(ctx, w, mode, "COMMIT", nil)
			r.wantCommitted(o)
			r.wantCalls(o, calls)
		}
	})
	r.each("lost", []way{apply}, func(w way) { r.wantUnknown(r.strike(ctx, w, wireproxy.DropResponse, "COMMIT", nil), 1) })
}

func settingsHold(r *rig) {
	want := func(ctx context.Context, q uow.Reader) error {
		where, err := uow.Get[string](ctx, q, whereSQL)
		kit.Equal(r.T, "standby and tenant", where, "off 7")
		return err
	}
	for range 2 {
		must(r.T, oneUnit(r.T, r.db, uow.Options{}, want, want))
		must(r.T, oneUnit(r.T, r.db, uow.Options{ReadOnly: true}, want, want))
		must(r.T, want(r.Context(), r.db.Ambient()))
		kit.Code(r.T, executing(`INSERT INTO notes VALUES (0)`)(r.Context(), r.db.Ambient()), "23514")
	}
}
