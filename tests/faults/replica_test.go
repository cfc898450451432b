package faults

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/testenv/pgserver"
	"github.com/pguow/pguow/internal/testenv/pgtest"
	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
)

func TestReadPoolOnALaggingReplica(t *testing.T) {
	t.Parallel()
	primary := pgtest.Server(t, pgserver.Options{})
	r := newRig(t, setup{server: primary})
	replica := newReplica(t, primary)
	readPool := pgtest.Pool(t, strings.Replace(r.dsn, primary.Addr(), replica.Addr(), 1), 1)
	db, err := uow.New(r.db.Pool(), uow.Config{ReadPool: readPool})
	must(t, err)
	defer db.Close()

	admin := pgtest.Pool(t, replica.DSN(), 1)
	_, err = admin.Exec(t.Context(), `SELECT pg_wal_replay_pause()`)
	must(t, err)
	await(t, "replay has paused", func() bool {
		state, _ := uow.Get[string](t.Context(), admin, `SELECT pg_get_wal_replay_pause_state()`)
		return state == "paused"
	})

	type write = func(context.Context, *uow.Tx, counter) (counter, error)
	increment := func(ctx context.Context, tx *uow.Tx, c counter) (counter, error) {
		c.N++
		return versioned.Update(ctx, tx, c, "n")
	}
	// want runs a unit on a counter, and checks which server each of its reads went to.
	want := func(t *testing.T, id int64, w write, n int64, servers ...string) {
		t.Helper()
		var asked []string
		c, err := uow.Run(t.Context(), db, uow.Options{}, uow.Work[counter, counter]{Write: w,
			Read: func(ctx context.Context, q uow.Reader) (counter, error) {
				server, err := uow.Get[string](ctx, q, `SELECT CASE WHEN pg_is_in_recovery() THEN 'replica' ELSE 'primary' END`)
				if err != nil {
					return counter{}, err
				}
				asked = append(asked, server)
				return versioned.Get(ctx, q, id)
			}})
		if err != nil || c.N != n || !slices.Equal(asked, servers) {
			t.Errorf("got %d and %v after reading %v, want %d after %v", c.N, err, asked, n, servers)
		}
	}

	t.Run("a current row is read there", func(t *testing.T) { want(t, 1, increment, 1, "replica") })
	t.Run("a stale version is read again from the primary", func(t *testing.T) { want(t, 1, increment, 2, "replica", "primary") })
	t.Run("so is a row that has not arrived", func(t *testing.T) {
		r.exec(`INSERT INTO counters VALUES (3, 10, 0)`)
		want(t, 3, increment, 11, "replica", "primary")
	})
	t.Run("Check catches a stale row that is only read", func(t *testing.T) {
		want(t, 1, func(ctx context.Context, tx *uow.Tx, c counter) (counter, error) {
			return c, versioned.Check(ctx, tx, c)
		}, 2, "replica", "primary")
	})
	t.Run("unguarded, the stale row is used", func(t *testing.T) {
		want(t, 1, func(_ context.Context, _ *uow.Tx, c counter) (counter, error) { return c, nil }, 0, "replica")
	})
	t.Run("a read-only unit runs on a replica, and no other", func(t *testing.T) {
		standby, err := uow.New(readPool, uow.Config{Retry: retry.Policy{MaxAttempts: 2}})
		must(t, err)
		defer standby.Close()
		nothing := func(context.Context, *uow.Tx) error { return nil }
		must(t, standby.Do(t.Context(), uow.Options{ReadOnly: true}, nothing))
		if err := standby.Do(t.Context(), uow.Options{}, nothing); failure.Code(err) != "25006" || errors.Is(err, uow.ErrCommitUnknown) {
			t.Errorf("got %v, want the server's refusal", err)
		}
	})
	t.Run("a replica that is down costs no attempt", func(t *testing.T) {
		must(t, replica.Shutdown(t.Context()))
		for n := range int64(2) { // on a dead connection, then with none
			want(t, 1, func(ctx context.Context, tx *uow.Tx, c counter) (counter, error) {
				if tx.Attempt() != 1 {
					t.Errorf("attempt %d", tx.Attempt())
				}
				return increment(ctx, tx, c)
			}, 3+n, "primary")
		}
	})
}
