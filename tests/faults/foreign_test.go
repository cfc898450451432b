package faults

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/testenv/pgtest"
	"github.com/pguow/pguow/internal/testenv/wireproxy"
	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
)

// newForeignRig returns a rig in a database of its own, whose counters are a postgres_fdw table
// on those of remote. The link between the two passes remote's proxy.
func newForeignRig(t *testing.T, route route) (local, remote *rig) {
	t.Helper()
	remote = newRig(t, setup{})
	link, err := url.Parse(remote.proxy.DSN())
	must(t, err)
	password, _ := link.User.Password()
	local = newRig(t, setup{route: route, dsn: pgtest.NewDatabase(t, fmt.Sprintf(`
		CREATE EXTENSION postgres_fdw;
		CREATE SERVER remote FOREIGN DATA WRAPPER postgres_fdw OPTIONS (host '%s', port '%s', dbname '%s', sslmode 'disable');
		CREATE USER MAPPING FOR PUBLIC SERVER remote OPTIONS (user '%[4]s', password '%[5]s');
		CREATE FOREIGN TABLE counters (id bigint, n bigint, version bigint) SERVER remote OPTIONS (schema_name '%[4]s');
		CREATE TABLE duty (doctor text UNIQUE DEFERRABLE INITIALLY DEFERRED)`,
		link.Hostname(), link.Port(), link.Path[1:], link.User.Username(), password))})
	local.probe = remote.probe
	return local, remote
}

func TestForeignCommit(t *testing.T) {
	onRoutes(t, direct, func(t *testing.T, route route) {
		r, remote := newForeignRig(t, route)
		unlockedApply := way{name: apply.name, write: func(ctx context.Context, db *uow.DB, _ *outcome) error {
			return db.Apply(ctx, uow.Options{}, uow.SQL(incrementSQL, 1))
		}}
		r.each("its answer is lost", []way{lazyQueue, lazyExec, unlockedApply, modify}, func(w way) {
			var wrote atomic.Bool // Modify reads first, which ends in a COMMIT too
			remote.proxy.Inject(wireproxy.Fault{Mode: wireproxy.DropResponse, Match: func(sql string) bool {
				wrote.CompareAndSwap(false, strings.Contains(sql, "UPDATE"))
				return wrote.Load() && strings.Contains(sql, "COMMIT")
			}})
			r.wantUnknown(r.write(r.Context(), retried(w)), 1)
		})
		r.each("ours is lost with it", []way{lazyExec}, func(w way) {
			remote.proxy.Inject(wireproxy.Fault{Match: containing("COMMIT"), Mode: wireproxy.DropResponse})
			r.wantUnknown(r.strike(r.Context(), retried(w), wireproxy.DropResponse, "COMMIT", nil), 1)
		})
		r.each("only ours is lost", []way{lazyExec}, func(w way) {
			r.wantCommitted(r.strike(r.Context(), w, wireproxy.DropResponse, "COMMIT", nil))
		})
		// The backend says farewell in place of COMMIT's answer.
		r.each("our backend is ended while it waits", []way{lazyExec}, func(w way) {
			var pid uint32
			must(r.T, r.db.Pool().QueryRow(r.Context(), `SELECT pg_backend_pid()`).Scan(&pid))
			admin := pgtest.Pool(r.T, r.dsn, 1)
			ended := remote.proxy.Inject(wireproxy.Fault{Match: containing("COMMIT"), Mode: wireproxy.DropResponse, Then: func() {
				if _, err := admin.Exec(r.Context(), `SELECT pg_terminate_backend($1, 60000)`, pid); err != nil {
					r.Error(err)
				}
			}})
			r.wantUnknown(r.write(r.Context(), retried(w)), 1)
			<-ended
		})
		r.each("a deferred constraint comes first", []way{lazyExec}, func(way) {
			o := r.write(r.Context(), gated(uow.Options{}, func(_ context.Context, tx *uow.Tx) error {
				tx.Queue(incrementSQL, 1)
				tx.Queue(`INSERT INTO duty VALUES ('twice'), ('twice')`)
				return nil
			}))
			if r.wantTrue(o); o.err == nil || errors.Is(o.err, uow.ErrCommitUnknown) {
				r.Errorf("got %v, want the violation", o.err)
			}
		})
	})
}

// The server checks for serializability after the foreign server has committed.
func TestForeignCommitBeforeASerializationFailure(t *testing.T) {
	onRoutes(t, direct, func(t *testing.T, route route) {
		r, _ := newForeignRig(t, route)
		rival := pgtest.Pool(t, r.dsn, 1)
		const skewSQL = `INSERT INTO duty SELECT gen_random_uuid() WHERE (SELECT count(*) FROM duty) >= 0`
		// skewed runs sql in a transaction that a rival dooms, the first time.
		skewed := func(ctx context.Context, tx pgx.Tx, attempt int, sql string) error {
			_, err := tx.Exec(ctx, sql+";"+skewSQL)
			if err == nil && attempt == 1 {
				_, err = rival.Exec(ctx, `BEGIN ISOLATION LEVEL SERIALIZABLE;`+skewSQL+`; COMMIT`)
			}
			return err
		}
		unit := func(sql string) *outcome {
			return r.write(t.Context(), gated(uow.Options{Isolation: pgx.Serializable}, func(ctx context.Context, tx *uow.Tx) error {
				return skewed(ctx, tx.Pgx(), tx.Attempt(), sql)
			}))
		}
		const foreignSQL = `UPDATE counters SET n = n + 1 WHERE id = 1`
		r.wantUnknown(unit(foreignSQL), 1)
		if o := unit(`TABLE counters`); o.err != nil || o.calls != 2 {
			t.Errorf("a unit that only reads the foreign table returned %v after %d calls, want nil after 2", o.err, o.calls)
		}

		blind := r.write(t.Context(), way{name: "pgx", write: func(ctx context.Context, db *uow.DB, o *outcome) error {
			return retry.Do(ctx, retry.Policy{}, func(ctx context.Context) error {
				o.calls++
				return pgx.BeginTxFunc(ctx, db.Pool(), pgx.TxOptions{IsoLevel: pgx.Serializable}, func(tx pgx.Tx) error {
					return skewed(ctx, tx, o.calls, foreignSQL)
				})
			})
		}})
		if blind.err != nil || r.written(blind) != 2 {
			t.Errorf("plain pgx returned %v and wrote %d times, want nil and 2", blind.err, r.written(blind))
		}
	})
}
