package citus

import (
	"context"
	"errors"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"

	. "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/internal/testenv/wireproxy"
	"github.com/pguow/pguow/uow"
)

func lose(on *wireproxy.Proxy, mode wireproxy.Mode, text string) (fired <-chan struct{}) {
	return on.Inject(wireproxy.Fault{Mode: mode, Match: func(sql string) bool {
		return strings.Contains(sql, text) && !strings.HasPrefix(sql, "BEGIN") // ISOLATION LEVEL READ COMMITTED
	}})
}

func TestAnswersWhenAConnectionIsLost(t *testing.T) {
	// Citus does not know that a query which calls this writes, and only warns if its commit fails.
	const addFunction = `CREATE FUNCTION add_one(bigint) RETURNS bigint LANGUAGE sql AS 'UPDATE accounts SET balance = balance + 1 WHERE id = $1 RETURNING id'`
	r := onCluster(t, uow.Config{}, accountsSchema, distribute, addFunction)
	a, b := r.onTwoWorkers()
	hop := r.Hops[r.workerOf(a)]
	oneWorker := func(ctx context.Context) error {
		return r.db.Do(ctx, with(accounts.ForUpdate(a)), func(_ context.Context, tx *uow.Tx) error { tx.Queue(addSQL, a, 1); return nil })
	}
	twoWorkers := func(ctx context.Context) error { return transfer(ctx, r.db, b, a) }
	hidden := func(ctx context.Context) error {
		return r.db.Do(ctx, uow.Options{}, func(_ context.Context, tx *uow.Tx) error {
			tx.Queue(`SELECT set_config('citus.allow_nested_distributed_execution', 'on', true), add_one(id) FROM accounts WHERE id = $1`, a)
			return nil
		})
	}
	lone := func(ctx context.Context) error {
		_, err := versioned.Modify(ctx, r.db.Pool(), once, a, func(row *account) error { row.Balance++; return nil })
		return err
	}
	for _, c := range []struct {
		name    string
		run     func(context.Context) error
		on      *wireproxy.Proxy
		mode    wireproxy.Mode
		text    string
		want    error
		applied int64
	}{
		{"a worker's lock", twoWorkers, hop, wireproxy.DropResponse, "FOR NO KEY", nil, 1},
		{"a worker's write", twoWorkers, hop, wireproxy.DropResponse, "balance OPERATOR", nil, 1},
		{"the answer to PREPARE", twoWorkers, hop, wireproxy.DropResponse, "PREPARE TRANSACTION", uow.ErrCommitUnknown, 0},
		{"COMMIT PREPARED", twoWorkers, hop, wireproxy.DropRequest, "COMMIT PREPARED", uow.ErrCommitUnknown, 1},
		{"the one worker's COMMIT", oneWorker, hop, wireproxy.DropRequest, "COMMIT", uow.ErrCommitUnknown, 0},
		{"its answer", oneWorker, hop, wireproxy.DropResponse, "COMMIT", uow.ErrCommitUnknown, 1},
		{"the COMMIT of a hidden write", hidden, hop, wireproxy.DropRequest, "COMMIT", uow.ErrCommitUnknown, 0},
		{"the answer to a lone write", lone, hop, wireproxy.DropResponse, "UPDATE", uow.ErrCommitUnknown, 1},
		{"the client's COMMIT", oneWorker, r.proxy, wireproxy.DropRequest, "COMMIT", uow.ErrCommitUnknown, 0},
		{"its answer to the client", twoWorkers, r.proxy, wireproxy.DropResponse, "COMMIT", nil, 1},
	} {
		t.Run(c.name, func(t *testing.T) {
			before := r.balance(a)
			fired := lose(c.on, c.mode, c.text)
			if err := c.run(t.Context()); !errors.Is(err, c.want) {
				t.Errorf("got %v, want %v", err, c.want)
			}
			select {
			case <-fired:
			default:
				t.Fatal("the fault did not strike")
			}
			var after account // the lock waits for a prepared transaction to be recovered
			OK(t, r.db.Do(t.Context(), with(accounts.ForUpdate(a).Into(&after)), nothing))
			Equal(t, "times applied", after.Balance-before, c.applied)
		})
	}
}

func TestADeferredConstraintOnAWorker(t *testing.T) {
	r := onCluster(t, uow.Config{}, accountsSchema, `ALTER TABLE accounts ADD UNIQUE (id, email) DEFERRABLE INITIALLY DEFERRED`,
		`ALTER TABLE accounts DROP CONSTRAINT accounts_pkey`, distribute)
	a, b := r.onTwoWorkers()
	twin := uow.SQL(`INSERT INTO accounts (id, email) VALUES ($1, '99@')`, a)
	Is(t, r.db.Apply(t.Context(), uow.Options{}, twin), uow.ErrCommitUnknown)
	Code(t, r.db.Apply(t.Context(), uow.Options{}, twin, uow.SQL(addSQL, b, 1)), "23505")
	Equal(t, "rows and their sum", One[[]int](t, r.side, `SELECT ARRAY[count(*), sum(balance)]::int[] FROM accounts`), []int{40, 4000})
}

func TestAWorkersBackendEndsBeforeCommit(t *testing.T) {
	r := onCluster(t, uow.Config{}, accountsSchema, distribute)
	a, b := r.onTwoWorkers()
	for _, written := range [][]int64{{a}, {a, b}} {
		before := r.balance(a)
		err := r.db.Do(t.Context(), with(accounts.ForUpdate(written...)), func(ctx context.Context, tx *uow.Tx) error {
			for _, id := range written {
				tx.Queue(addSQL, id, 1)
			}
			if pid := One[int](t, tx, `SELECT pg_backend_pid() FROM accounts WHERE id = $1`, a); tx.Attempt() == 1 {
				worker := Pool(t, r.Workers[r.workerOf(a)].DSN(), func(*pgxpool.Config) {})
				Equal(t, "terminated", One[bool](t, worker, `SELECT pg_terminate_backend($1::int, 60000::int8)`, pid), true)
			}
			return nil
		})
		if applied := r.balance(a) - before; (err != nil || applied != 1) && (!errors.Is(err, uow.ErrCommitUnknown) || applied != 0) {
			t.Errorf("got %v, applied %d times", err, applied)
		}
		t.Log(err)
	}
}
