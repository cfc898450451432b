package pgtest

import (
	"context"
	"fmt"
	"net"
	"net/url"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/testenv/pgserver/sandbox"
)

// Pgpool starts a Pgpool-II before the database in dsn and its standby, which listens on standbyAddr, and returns
// the DSN that goes through it. Whatever it may balance goes to the standby. Each setting is a line of its
// configuration, such as "write_function_list = 'nextval,setval'".
func Pgpool(t testing.TB, dsn, standbyAddr string, settings ...string) string {
	t.Helper()
	program := Need(t, "pgpool")
	target := parse(t, dsn)
	box, err := sandbox.New()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(box.Close)

	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	through := url.URL{Scheme: "postgres", User: url.UserPassword(target.User, target.Password), Path: "/" + target.Database, RawQuery: "sslmode=disable"}
	err = sandbox.OnFreePort(func(port int) error {
		through.Host = sandbox.Addr(port)
		for name, content := range map[string]string{
			"pgpool.conf": pgpoolConfig(box, target, standbyAddr, port, settings),
			"pool_passwd": target.User + ":TEXT" + target.Password + "\n",
			"pool_hba":    "host all all " + sandbox.Host + "/32 password\n",
			"pcp.conf":    "",
		} {
			if err := box.WriteFile(name, strings.NewReader(content)); err != nil {
				return err
			}
		}
		p, err := box.Start(program, "-n", "-D", "-f", box.Path("pgpool.conf"), "-a", box.Path("pool_hba"), "-F", box.Path("pcp.conf"))
		if err != nil {
			return err
		}
		return p.Await(ctx, func() bool { return strings.Contains(p.Output(), "successfully started") })
	})
	if err != nil {
		t.Fatalf("starting Pgpool-II: %v", err)
	}
	return through.String()
}

func pgpoolConfig(box *sandbox.Sandbox, primary *pgx.ConnConfig, standbyAddr string, port int, settings []string) string {
	standbyHost, standbyPort, _ := net.SplitHostPort(standbyAddr)
	set := func(name string, value any) string { return fmt.Sprintf("%s = '%v'", name, value) }
	return strings.Join(append([]string{
		set("backend_clustering_mode", "streaming_replication"),
		set("listen_addresses", sandbox.Host), set("port", port),
		set("pcp_listen_addresses", ""),
		// Version 4.4 renamed the second, and either ignores a name that it does not know.
		set("pcp_socket_dir", box.Path(".")), set("socket_dir", box.Path(".")), set("unix_socket_directories", box.Path(".")),
		set("pid_file_name", box.Path("pid")), set("logdir", box.Path(".")),
		set("backend_hostname0", primary.Host), set("backend_port0", primary.Port), set("backend_weight0", 0),
		set("backend_hostname1", standbyHost), set("backend_port1", standbyPort), set("backend_weight1", 1),
		set("load_balance_mode", "on"),
		set("enable_pool_hba", "on"),
		set("sr_check_user", primary.User), set("sr_check_password", primary.Password), set("sr_check_database", primary.Database),
		set("num_init_children", 16),
	}, settings...), "\n") + "\n"
}
