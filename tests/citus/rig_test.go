package citus

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/testenv/pgserver"
	"github.com/pguow/pguow/internal/testenv/pgtest"
	. "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/internal/testenv/wireproxy"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/optimistic"
	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
)

var (
	started *pgtest.Cluster
	plain   *pgserver.Server
)

var cluster = sync.OnceValues(func() (_ *pgtest.Cluster, err error) {
	started, err = pgtest.StartCluster(context.Background(), pgserver.Options{Settings: map[string]string{"citus.shard_count": "8"}}, true)
	return started, err
})

func TestMain(m *testing.M) {
	code := m.Run()
	if started != nil {
		started.Stop()
	}
	if plain != nil {
		plain.Stop()
	}
	os.Exit(code)
}

const accountsSchema = `CREATE TABLE accounts (id bigint PRIMARY KEY, balance bigint NOT NULL DEFAULT 100, email text, version bigint NOT NULL DEFAULT 0);
	INSERT INTO accounts (id, email) SELECT g, (100 - g) || '@' FROM generate_series(1, 40) g`

const (
	distribute = `SELECT create_distributed_table('accounts', 'id')`
	addSQL     = `UPDATE accounts SET balance = balance + $2 WHERE id = $1`
)

type account struct{ ID, Balance, Version int64 }

var (
	accounts  = lockorder.NewTable[int64]("accounts", "id")
	byEmail   = lockorder.By[string](accounts, "email")
	versioned = optimistic.NewTable[account](accounts)

	once = retry.Policy{MaxAttempts: 1}
)

// A rig is an ordinary role's schema on the cluster. Its DB has a proxy of its own, and so meets a server that is new to the process.
type rig struct {
	*pgtest.Cluster // nil on plain PostgreSQL
	t               *testing.T
	dsn             string
	proxy           *wireproxy.Proxy
	db              *uow.DB
	side            *pgxpool.Pool
}

// standIn makes a plain database say that it has Citus's tables. It has no workers, and takes any statement.
const standIn = `SET allow_system_table_mods = on;
	CREATE TABLE pg_catalog.pg_dist_partition (logicalrelid regclass, partkey text);
	CREATE FUNCTION pg_catalog.column_to_column_name(regclass, text) RETURNS text RETURN $2;
	CREATE FUNCTION create_distributed_table(t regclass, col text) RETURNS void LANGUAGE sql AS 'INSERT INTO pg_dist_partition VALUES (t, col)';
	CREATE FUNCTION create_reference_table(t regclass) RETURNS void RETURN create_distributed_table(t, NULL);
	CREATE FUNCTION citus_add_local_table_to_metadata(t regclass) RETURNS void RETURN create_distributed_table(t, NULL);
	DO $$BEGIN EXECUTE format('ALTER DATABASE %I SET citus.version = none', current_database()); END$$`

var plainServer = sync.OnceValues(func() (_ *pgserver.Server, err error) {
	plain, err = pgserver.Start(context.Background(), pgserver.Options{})
	return plain, err
})

// newRig is onCluster, or without Citus a plain database that gets the statements meant for it.
func newRig(t *testing.T, cfg uow.Config, schema ...string) *rig {
	t.Helper()
	if _, err := cluster(); !errors.Is(err, pgserver.ErrNoCitus) {
		return onCluster(t, cfg, schema...)
	}
	return onPlain(t, cfg, append([]string{standIn}, schema...)...)
}

// onPlain gives a superuser a database of plain PostgreSQL.
func onPlain(t *testing.T, cfg uow.Config, schema ...string) *rig {
	t.Helper()
	server, err := plainServer()
	OK(t, err)
	name := "db_" + strings.ToLower(rand.Text()[:8])
	Exec(t, pgtest.Pool(t, server.DSN(), 1), `CREATE DATABASE `+name)
	r := &rig{t: t, dsn: strings.Replace(server.DSN(), "/postgres?", "/"+name+"?", 1)}
	r.side = pgtest.Pool(t, r.dsn, 2)
	for _, sql := range schema {
		Exec(t, r.side, sql)
	}
	return r.connect(cfg)
}

func onCluster(t *testing.T, cfg uow.Config, schema ...string) *rig {
	t.Helper()
	c, err := cluster()
	if errors.Is(err, pgserver.ErrNoCitus) {
		t.Skip(err)
	}
	OK(t, err)
	r := &rig{Cluster: c, t: t}
	r.dsn, err = c.NewRole(t.Context(), schema...)
	OK(t, err)
	r.side = pgtest.Pool(t, r.dsn, 2)
	t.Cleanup(func() { // all tables of one name count as one
		_, err := r.side.Exec(context.Background(), `DROP SCHEMA `+r.side.Config().ConnConfig.User+` CASCADE`)
		OK(t, err)
	})
	return r.connect(cfg)
}

func (r *rig) connect(cfg uow.Config) *rig {
	t := r.t
	var err error
	r.proxy, err = wireproxy.Start(r.dsn)
	OK(t, err)
	t.Cleanup(r.proxy.Close)
	r.db = r.open(cfg, "")
	return r
}

func quiet(cfg uow.Config) uow.Config {
	cfg.Logger = slog.New(slog.DiscardHandler)
	return cfg
}

func (r *rig) open(cfg uow.Config, parameters string) *uow.DB {
	db, err := uow.Open(r.t.Context(), r.proxy.DSN()+"&pool_max_conns=4"+parameters, quiet(cfg))
	OK(r.t, err)
	r.t.Cleanup(db.Close)
	return db
}

// eachMode runs test with a DB in each of pgx's exec modes.
func (r *rig) eachMode(cfg uow.Config, test func(t *testing.T, db *uow.DB)) {
	for _, mode := range []string{"cache_statement", "cache_describe", "describe_exec", "exec", "simple_protocol"} {
		db := r.open(cfg, "&default_query_exec_mode="+mode)
		r.t.Run(mode, func(t *testing.T) { test(t, db) })
	}
}

// onTwoWorkers returns an account of each worker, the smaller id first.
func (r *rig) onTwoWorkers() (a, b int64) {
	for b = 2; r.Cluster != nil && r.portOf(b) == r.portOf(1); b++ {
	}
	return 1, b
}

func (r *rig) portOf(id int64) int {
	return One[int](r.t, r.side, `SELECT inet_server_port() FROM accounts WHERE id = $1`, id)
}

// workerOf returns the index of the worker that has the account.
func (r *rig) workerOf(id int64) int {
	if r.Workers[0].Addr() == fmt.Sprint("127.0.0.1:", r.portOf(id)) {
		return 0
	}
	return 1
}

func (r *rig) balance(id int64) int64 {
	return One[int64](r.t, r.side, `SELECT balance FROM accounts WHERE id = $1`, id)
}

func (r *rig) hold(id int64) (commit func()) {
	return Hold(r.t, r.dsn, fmt.Sprintf(`SELECT FROM accounts WHERE id = %d FOR UPDATE`, id))
}

// locked reports whether another transaction has the row that from names.
func (r *rig) locked(from string, args ...any) bool {
	_, err := r.side.Exec(r.t.Context(), `SELECT FROM `+from+` FOR UPDATE NOWAIT`, args...)
	if err != nil {
		Code(r.t, err, "55P03")
	}
	return err != nil
}

// awaitBlocked returns once a backend of some worker waits for a lock.
func (r *rig) awaitBlocked() {
	if r.Cluster == nil {
		pgtest.WaitBlocked(r.t, r.dsn, 1)
		return
	}
	conn, err := pgx.Connect(r.t.Context(), r.Coordinator.DSN())
	OK(r.t, err)
	defer conn.Close(r.t.Context())
	const sql = `SELECT bool_or(result = 't') FROM run_command_on_workers('SELECT EXISTS (SELECT FROM pg_locks WHERE NOT granted)')`
	for !One[bool](r.t, conn, sql) {
	}
}

func nothing(context.Context, *uow.Tx) error { return nil }

func with(locks ...lockorder.Lock) uow.Options { return uow.Options{Locks: locks} }

func transfer(ctx context.Context, db *uow.DB, from, to int64) error {
	var sender account
	return db.Do(ctx, with(accounts.ForNoKeyUpdate(from).Into(&sender), accounts.ForNoKeyUpdate(to)), func(_ context.Context, tx *uow.Tx) error {
		if sender.ID != from {
			return fmt.Errorf("Into gave %+v for account %d", sender, from)
		}
		tx.Queue(addSQL, from, -1)
		tx.Queue(addSQL, to, 1)
		return nil
	})
}

func apply(ctx context.Context, db *uow.DB, from, to int64) error {
	return db.Apply(ctx, with(accounts.ForNoKeyUpdate(from, to)), uow.SQL(addSQL, from, -1), uow.SQL(addSQL, to, 1))
}

func ids(rows []account) (ids []int64) {
	for _, row := range rows {
		ids = append(ids, row.ID)
	}
	return ids
}
