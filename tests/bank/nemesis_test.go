package bank

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/testenv/pgserver"
	"github.com/pguow/pguow/internal/testenv/pgtest"
	"github.com/pguow/pguow/internal/testenv/wireproxy"
	"github.com/pguow/pguow/uow"
)

// A nemesis breaks one server, and the proxies on the way to it.
type nemesis struct {
	random  *rand.Rand
	server  *pgserver.Server   // the primary
	former  *pgserver.Server   // the one before it, if any
	proxies []*wireproxy.Proxy // the first leads to the server
	cluster *pgtest.Cluster    // of which server is the coordinator, if any
}

// A fault returns once it has struck. A cut returns at once, and strikes within the next few transfers.
type fault struct {
	name   string
	weight int // its cards in the deck
	strike func(*nemesis, context.Context) error
}

var (
	lostCommitAnswer = fault{"answer to COMMIT lost", 5, lose(wireproxy.DropResponse, "COMMIT")}

	connectionFaults = []fault{
		{"cut at a random byte to the server", 8, cut(true)},
		{"cut at a random byte to the client", 8, cut(false)},
		lostCommitAnswer,
		{"COMMIT lost", 4, lose(wireproxy.DropRequest, "COMMIT")},
		{"COMMIT lost, backend lingers", 3, lose(wireproxy.Linger, "COMMIT")},
		{"write lost, backend lingers", 2, lose(wireproxy.Linger, "balance")},
		{"all connections cut", 2, cutAll},
		{"backend terminated", 5, (*nemesis).terminateBackend},
	}
	allFaults = slices.Concat(connectionFaults, []fault{
		{"rows stuck", 3, stick(`SELECT FROM %s.accounts WHERE id <= 4 ORDER BY id FOR UPDATE`)},
		{"table locked", 1, stick(`LOCK %s.accounts IN EXCLUSIVE MODE`)},
		{"backend killed", 1, (*nemesis).killBackend},
		{"server restarted", 1, restart},
		{"server crashed", 1, crash},
		{"switchover, primary made read-only", 1, switchOver((*nemesis).makeReadOnly)},
		{"switchover, primary restarted as a standby", 1, switchOver((*nemesis).restartAsStandby)},
	})
)

// deal returns each fault as often as its weight says, decks times over, in random order.
func (n *nemesis) deal(faults []fault, decks int) (hand []fault) {
	for _, f := range faults {
		hand = append(hand, slices.Repeat([]fault{f}, f.weight*decks)...)
	}
	n.random.Shuffle(len(hand), func(i, j int) { hand[i], hand[j] = hand[j], hand[i] })
	return hand
}

func (n *nemesis) proxy() *wireproxy.Proxy { return n.proxies[n.random.IntN(len(n.proxies))] }

func cut(toServer bool) func(*nemesis, context.Context) error {
	return func(n *nemesis, _ context.Context) error {
		n.proxy().CutAfter(toServer, n.random.IntN(2000))
		return nil
	}
}

func cutAll(n *nemesis, _ context.Context) error    { n.proxy().CutAll(); return nil }
func restart(n *nemesis, ctx context.Context) error { return n.server.Restart(ctx) }
func crash(n *nemesis, ctx context.Context) error   { return n.server.Crash(ctx) }

func lose(mode wireproxy.Mode, text string) func(*nemesis, context.Context) error {
	return loseMatching(mode, func(sql string) bool { return strings.Contains(sql, text) })
}

func loseMatching(mode wireproxy.Mode, match func(sql string) bool) func(*nemesis, context.Context) error {
	return func(n *nemesis, ctx context.Context) error {
		select {
		case <-n.proxy().Inject(wireproxy.Fault{Mode: mode, Match: match}):
			return nil
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// stick holds locks in the bank's schema until a unit has waited for them long enough to be in line.
func stick(lockSQL string) func(*nemesis, context.Context) error {
	const waitedSQL = `SELECT EXISTS (SELECT FROM pg_locks WHERE NOT granted AND clock_timestamp() - waitstart > '150 ms')`
	return func(n *nemesis, ctx context.Context) error {
		return n.asSuperuser(ctx, func(conn *pgx.Conn) (bool, error) {
			schema, err := uow.Get[string](ctx, conn, `SELECT relnamespace::regnamespace::text FROM pg_class WHERE relname = 'accounts'`)
			if err != nil {
				return false, err
			}
			defer func() { _, _ = conn.Exec(ctx, "ROLLBACK") }()
			if _, err := conn.Exec(ctx, "BEGIN; "+fmt.Sprintf(lockSQL, schema)); err != nil {
				return false, ctx.Err() // a deadlock's victim tries again
			}
			return true, until(ctx, func() (bool, error) { return uow.Get[bool](ctx, conn, waitedSQL) })
		})
	}
}

// inUnitSQL picks the backend whose unit began last.
const inUnitSQL = `SELECT pid FROM pg_stat_activity WHERE application_name LIKE 'uow:%' ORDER BY xact_start DESC NULLS LAST LIMIT 1`

func (n *nemesis) terminateBackend(ctx context.Context) error {
	return n.asSuperuser(ctx, func(conn *pgx.Conn) (bool, error) {
		ended, err := uow.Select[bool](ctx, conn, `SELECT pg_terminate_backend(pid) FROM (`+inUnitSQL+`) AS victim`)
		return slices.Contains(ended, true), err
	})
}

// killBackend makes the server recover from a crash under the same postmaster.
// It kills a backend of its own, whose pid cannot have gone to another process.
func (n *nemesis) killBackend(ctx context.Context) error {
	err := n.asSuperuser(ctx, func(victim *pgx.Conn) (bool, error) {
		return true, n.asSuperuser(ctx, func(witness *pgx.Conn) (bool, error) {
			backend, err := os.FindProcess(int(victim.PgConn().PID()))
			if err == nil {
				err = backend.Kill()
			}
			if err != nil {
				return false, err
			}
			return true, until(ctx, func() (bool, error) { return witness.Ping(ctx) != nil, nil })
		})
	})
	return errors.Join(err, n.asSuperuser(ctx, func(*pgx.Conn) (bool, error) { return true, nil }))
}

// asSuperuser waits for the server, and repeats try until it is done.
func (n *nemesis) asSuperuser(ctx context.Context, try func(*pgx.Conn) (done bool, err error)) error {
	var conn *pgx.Conn
	var refusal error
	if err := until(ctx, func() (bool, error) {
		conn, refusal = pgx.Connect(ctx, n.server.DSN())
		return refusal == nil, nil
	}); err != nil {
		return refusal
	}
	defer conn.Close(ctx)
	return until(ctx, func() (bool, error) { return try(conn) })
}

func until(ctx context.Context, try func() (done bool, err error)) error {
	for ctx.Err() == nil {
		if done, err := try(); done || err != nil {
			return err
		}
		time.Sleep(5 * time.Millisecond)
	}
	return ctx.Err()
}
