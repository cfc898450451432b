package pgtest

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/testenv/pgserver"
	"github.com/pguow/pguow/internal/testenv/wireproxy"
)

// Cluster is a Citus coordinator and two workers.
type Cluster struct {
	Coordinator *pgserver.Server
	Workers     []*pgserver.Server
	Hops        []*wireproxy.Proxy // the way from the coordinator to each worker
}

// Citus starts a private cluster. Without its binaries the test is skipped, even under PGUOW_NO_SKIP.
func Citus(t testing.TB) *Cluster {
	t.Helper()
	c, err := StartCluster(t.Context(), pgserver.Options{}, true)
	if errors.Is(err, pgserver.ErrNoCitus) {
		t.Skip(err)
	} else if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(c.Stop)
	return c
}

// StartCluster starts a cluster, which the caller must Stop. It has Hops if proxied is set.
func StartCluster(ctx context.Context, o pgserver.Options, proxied bool) (*Cluster, error) {
	servers, err := pgserver.StartCitus(ctx, 3, o)
	if err != nil {
		return nil, err
	}
	c := &Cluster{Coordinator: servers[0], Workers: servers[1:]}
	if err := c.join(ctx, proxied); err != nil {
		c.Stop()
		return nil, fmt.Errorf("pgtest: joining the Citus nodes: %w", err)
	}
	return c, nil
}

func (c *Cluster) join(ctx context.Context, proxied bool) error {
	self, err := url.Parse(c.Coordinator.DSN())
	if err != nil {
		return err
	}
	password, _ := self.User.Password()
	if err := c.OnEach(ctx, `CREATE EXTENSION citus`, mayLogIn(self.User.Username(), password)); err != nil {
		return err
	}
	script := []string{fmt.Sprintf(`SELECT citus_set_coordinator_host('%s', %s)`, self.Hostname(), self.Port())}
	for _, worker := range c.Workers {
		dsn := worker.DSN()
		if proxied {
			hop, err := wireproxy.Start(dsn)
			if err != nil {
				return err
			}
			c.Hops, dsn = append(c.Hops, hop), hop.DSN()
		}
		at, err := url.Parse(dsn)
		if err != nil {
			return err
		}
		script = append(script, fmt.Sprintf(`SELECT citus_add_node('%s', %s)`, at.Hostname(), at.Port()))
	}
	return execEach(ctx, c.Coordinator.DSN(), script...)
}

func mayLogIn(role, password string) string {
	return fmt.Sprintf(`INSERT INTO pg_dist_authinfo VALUES (0, '%s', 'password=%s')`, role, password)
}

// OnEach runs the statements on every node, as the superuser.
func (c *Cluster) OnEach(ctx context.Context, statements ...string) (err error) {
	for _, s := range append([]*pgserver.Server{c.Coordinator}, c.Workers...) {
		err = errors.Join(err, execEach(ctx, s.DSN(), statements...))
	}
	return err
}

// NewRole returns the DSN of a fresh role with no privileges but a schema of its own, in which the statements have run.
func (c *Cluster) NewRole(ctx context.Context, statements ...string) (dsn string, err error) {
	name, password := "role_"+strings.ToLower(rand.Text()[:8]), rand.Text()
	err = execEach(ctx, c.Coordinator.DSN(), fmt.Sprintf(`CREATE ROLE %s LOGIN PASSWORD '%s'`, name, password),
		fmt.Sprintf(`CREATE SCHEMA %[1]s AUTHORIZATION %[1]s`, name))
	if err := errors.Join(err, c.OnEach(ctx, mayLogIn(name, password))); err != nil {
		return "", err
	}
	dsn = fmt.Sprintf("postgres://%s:%s@%s/postgres?sslmode=disable", name, password, c.Coordinator.Addr())
	return dsn, execEach(ctx, dsn, statements...)
}

// Stop ends the servers and the proxies.
func (c *Cluster) Stop() {
	c.Coordinator.Stop()
	for _, worker := range c.Workers {
		worker.Stop()
	}
	for _, hop := range c.Hops {
		hop.Close()
	}
}

func execEach(ctx context.Context, dsn string, statements ...string) error {
	conn, err := pgx.Connect(ctx, dsn)
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	for _, sql := range statements {
		if _, err := conn.Exec(ctx, sql); err != nil {
			return err
		}
	}
	return nil
}
