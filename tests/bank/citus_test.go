package bank

import (
	"context"
	"maps"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/testenv/pgtest"
	"github.com/pguow/pguow/internal/testenv/wireproxy"
)

// TestSoakOnCitus deals faults on the way to the coordinator, and on the way from there to two workers.
func TestSoakOnCitus(t *testing.T) {
	t.Parallel()
	p := plan{citus: true, modes: []string{"cache_statement", "exec", "simple_protocol"}}
	p.Styles = slices.DeleteFunc(slices.Sorted(maps.Keys(styles)), func(name string) bool {
		return name == "OnlyStatement" // its own SQL locks rows of two shards
	})
	p.faults = append(slices.Clone(connectionFaults), clusterFaults...)
	p.soak(t)
}

var clusterFaults = []fault{
	{"cut at a random byte to a worker", 5, onHops(cut(true))},
	{"cut at a random byte from a worker", 5, onHops(cut(false))},
	{"PREPARE lost", 2, loseOnHop(wireproxy.DropRequest, "PREPARE TRANSACTION")},
	{"answer to PREPARE lost", 2, loseOnHop(wireproxy.DropResponse, "PREPARE TRANSACTION")},
	{"a worker's COMMIT lost", 4, loseOnHop(wireproxy.DropRequest, "COMMIT")},
	{"answer to a worker's COMMIT lost", 4, loseOnHop(wireproxy.DropResponse, "COMMIT")},
	{"all connections to a worker cut", 2, onHops(cutAll)},
	{"a worker's backend terminated", 5, onWorker((*nemesis).terminateWorkerBackend)},
	{"worker restarted", 1, onWorker(restart)},
	{"worker crashed", 1, onWorker(crash)},
	{"coordinator restarted", 1, restart},
}

type strike = func(*nemesis, context.Context) error

func onHops(s strike) strike {
	return func(n *nemesis, ctx context.Context) error {
		return s(&nemesis{random: n.random, proxies: n.cluster.Hops}, ctx)
	}
}

func loseOnHop(mode wireproxy.Mode, start string) strike {
	return onHops(loseMatching(mode, func(sql string) bool { return strings.HasPrefix(sql, start) }))
}

func onWorker(s strike) strike {
	return func(n *nemesis, ctx context.Context) error {
		return s(&nemesis{server: n.cluster.Workers[n.random.IntN(len(n.cluster.Workers))]}, ctx)
	}
}

func (n *nemesis) terminateWorkerBackend(ctx context.Context) error {
	return n.awaitAny(ctx, `SELECT count(*) FROM (SELECT pid FROM pg_stat_activity WHERE usename <> user AND backend_xid IS NOT NULL LIMIT 1) AS victim
		WHERE pg_terminate_backend(pid)`)
}

func (n *nemesis) startCluster(t *testing.T) (dsn string) {
	n.cluster = pgtest.Citus(t)
	n.server = n.cluster.Coordinator
	// Two shards, so that many transfers commit on one worker, in one phase.
	dsn, err := n.cluster.NewRole(t.Context(), schema, `SET citus.shard_count = 2`,
		`SELECT create_distributed_table('accounts', 'id')`, `SELECT create_distributed_table('ledger', 'source')`)
	must(t, err)
	return dsn
}

// awaitWorkers returns once the coordinator has finished each prepared transaction.
func (n *nemesis) awaitWorkers(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	for _, worker := range n.cluster.Workers {
		must(t, (&nemesis{server: worker}).asSuperuser(ctx, func(conn *pgx.Conn) (done bool, err error) {
			err = conn.QueryRow(ctx, `SELECT NOT EXISTS (SELECT FROM pg_prepared_xacts)`).Scan(&done)
			return done, err
		}))
	}
}
