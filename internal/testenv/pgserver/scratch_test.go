package pgserver_test

import (
	"context"
	"fmt"
	"net/url"
	"strings"
	"testing"

	"github.com/pguow/pguow/internal/testenv/pgserver"
	"github.com/pguow/pguow/internal/testenv/pgtest"
)

const urlVar = "PGSERVER_TEST_URL"

func TestScratchOnAThrowawayServer(t *testing.T) {
	dsn, cleanup, err := pgserver.Scratch(t.Context(), urlVar)
	must(t, err)
	must(t, run(t, dsn, `CREATE TABLE items ()`))
	cleanup()
	if run(t, dsn, `SELECT`) == nil {
		t.Error("the server outlived cleanup")
	}
}

func TestScratchLeavesTheUsersDataAlone(t *testing.T) {
	s := pgtest.Server(t, pgserver.Options{})
	const password = `se cret/'@`
	for _, sql := range []string{
		`CREATE ROLE maker LOGIN CREATEDB PASSWORD $$` + password + `$$`,
		`CREATE ROLE tenant LOGIN PASSWORD $$` + password + `$$`,
		`CREATE ROLE guest LOGIN PASSWORD $$` + password + `$$`,
		`GRANT CREATE ON DATABASE postgres TO tenant`,
		`CREATE TABLE items AS SELECT 'precious' AS name; GRANT ALL ON items TO PUBLIC`,
	} {
		must(t, run(t, s.DSN(), sql))
	}
	const inventory = `SELECT concat_ws(' ', (SELECT count(*) FROM pg_database), (SELECT count(*) FROM pg_namespace), (SELECT name FROM items))`
	before := value[string](t, s.DSN(), inventory)
	host, port, _ := strings.Cut(s.Addr(), ":")
	asURL := func(role, rest string) string {
		return fmt.Sprintf("postgresql://%s@%s%s", url.UserPassword(role, password), s.Addr(), rest)
	}

	for _, role := range []string{"maker", "tenant"} {
		for form, serverDSN := range map[string]string{
			"URL":             asURL(role, "/postgres"),
			"URL with params": asURL(role, "?dbname=postgres&search_path=public&pool_max_conns=3"),
			"line of a file":  "export URL='" + asURL(role, "/postgres") + "'\r\n",
			"keywords":        fmt.Sprintf(`host=%s port=%s user=%s password='se cret/\'@' dbname=postgres search_path=public`, host, port, role),
		} {
			t.Run(role+" "+form, func(t *testing.T) {
				t.Setenv(urlVar, serverDSN)
				ctx, cancel := context.WithCancel(t.Context())
				dsn, cleanup, err := pgserver.Scratch(ctx, urlVar)
				cancel() // as after Ctrl-C: cleanup must still work
				must(t, err)
				pool := pgtest.Pool(t, dsn, 1)
				if _, err := pool.Exec(t.Context(), `DELETE FROM items`); sqlState(err) != "42P01" {
					t.Errorf("the user's table is in reach: %v", err)
				}
				_, err = pool.Exec(t.Context(), `CREATE TABLE items ()`)
				must(t, err)

				leftOpen, err := pool.Begin(t.Context())
				must(t, err)
				_, err = leftOpen.Exec(t.Context(), `LOCK items`)
				must(t, err)
				cleanup()
				if leftOpen.Commit(t.Context()) == nil {
					t.Error("a session outlived cleanup")
				}
				if after := value[string](t, s.DSN(), inventory); after != before {
					t.Errorf("the server holds %q, and held %q", after, before)
				}
			})
		}
	}

	for name, c := range map[string]struct{ dsn, want string }{
		"no privilege":        {asURL("guest", "/postgres"), "needs CREATEDB"},
		"unknown role":        {asURL("stranger", "/postgres"), "28P01"},
		"malformed URL":       {"postgres://maker:se cret@" + s.Addr(), "not valid"},
		"missing certificate": {asURL("maker", "/postgres?sslmode=verify-full&sslrootcert=/no/such.pem"), "/no/such.pem"},
		"another prefix":      {"jdbc:" + asURL("maker", "/postgres?sslmode=disable"), "jdbc:"},
		"password as a user":  {"host=" + host + " port=" + port + " user=maker:secret", "28P01"},
		"unclosed quote":      {"host=127.0.0.1 password='se cret", "not valid"},
		"keyword, no value":   {"host=" + host + " port=" + port + " dbname=postgres password=", "not valid"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Setenv(urlVar, c.dsn)
			_, _, err := pgserver.Scratch(t.Context(), urlVar)
			if err == nil || !strings.Contains(err.Error(), c.want) || !strings.Contains(err.Error(), urlVar) || strings.Contains(err.Error(), "cret") {
				t.Errorf("got %v; want %q and the variable's name, without the password", err, c.want)
			}
		})
	}
}
