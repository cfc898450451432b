package pgserver_test

import (
	"bufio"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"net/url"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/testenv/pgserver"
	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
)

const items = `CREATE TABLE items (id serial); INSERT INTO items DEFAULT VALUES`

// login returns the DSN of a new role with those attributes, which may create schemas in the server's database.
func login(t *testing.T, s *pgserver.Server, attributes string) string {
	t.Helper()
	u, err := url.Parse(pgtest.NewRole(t, s, ""))
	must(t, err)
	role := u.User.Username()
	must(t, run(t, s.DSN(), "ALTER ROLE "+role+" LOGIN "+attributes+"; GRANT CREATE ON DATABASE postgres TO "+role))
	return u.String()
}

// counted is a setup that runs sql, and counts its calls.
type counted struct {
	sql   string
	calls atomic.Int32
}

func (c *counted) setup(ctx context.Context, dsn string) error {
	c.calls.Add(1)
	conn, err := pgx.Connect(ctx, dsn)
	if err != nil {
		return err
	}
	defer conn.Close(ctx)
	for sql := range strings.SplitSeq(c.sql, "\n\n") {
		if _, err := conn.Exec(ctx, sql); err != nil {
			return err
		}
	}
	return nil
}

// leftovers counts the databases and schemas that were made for the role in serverDSN.
func leftovers(t *testing.T, serverDSN string) int {
	return value[int](t, serverDSN, `SELECT count(*) FROM (SELECT datname, datdba FROM pg_database UNION ALL SELECT nspname, nspowner FROM pg_namespace) o (name, owner)
		WHERE name LIKE 'pguow%' AND owner = current_user::regrole`)
}

// wantFreshCopies takes n copies at once, and changes each.
func wantFreshCopies(t *testing.T, template *pgserver.Template, n int) {
	t.Helper()
	dsns, drops := make([]string, n), make([]func() error, n)
	must(t, errors.Join(kit.Parallel(n, func(i int) (err error) {
		dsns[i], drops[i], err = template.Copy(t.Context())
		return err
	})...))
	for i, dsn := range dsns {
		kit.Equal(t, "the next id", value[int](t, dsn, `INSERT INTO items DEFAULT VALUES RETURNING id`), 2)
		must(t, drops[i]())
	}
}

const templateServerVar = "PGSERVER_TEST_TEMPLATE_ON"

// TestHelperProcess uses a template, says so, and waits for its input to close.
func TestHelperProcess(t *testing.T) {
	serverDSN := os.Getenv(templateServerVar)
	if serverDSN == "" {
		return
	}
	template := pgserver.NewTemplate(serverDSN, (&counted{sql: items}).setup)
	wantFreshCopies(t, template, 1)
	fmt.Println("ready")
	_, err := io.ReadAll(os.Stdin)
	must(t, err)
	wantFreshCopies(t, template, 1)
}

func startTemplateUser(t *testing.T, serverDSN string) (cmd *exec.Cmd, input io.Closer) {
	cmd = exec.CommandContext(t.Context(), os.Args[0], "-test.run=^TestHelperProcess$")
	cmd.Env = append(os.Environ(), templateServerVar+"="+serverDSN, "GORACE=atexit_sleep_ms=0")
	input, err := cmd.StdinPipe()
	must(t, err)
	output, err := cmd.StdoutPipe()
	must(t, err)
	must(t, cmd.Start())
	if line, _ := bufio.NewReader(output).ReadString('\n'); line != "ready\n" {
		t.Fatalf("the process said %q", line)
	}
	return cmd, input
}

func TestTemplate(t *testing.T) {
	s := pgtest.Server(t, pgserver.Options{})
	wantNothingLeft := func(t *testing.T, serverDSN string) {
		t.Helper()
		eventually(t, "all is dropped", func() bool { return leftovers(t, serverDSN) == 0 })
	}

	t.Run("is set up once for parallel callers", func(t *testing.T) {
		c := &counted{sql: items}
		wantFreshCopies(t, pgserver.NewTemplate(login(t, s, "CREATEDB"), c.setup), 4)
		kit.Equal(t, "calls", c.calls.Load(), 1)
	})

	t.Run("is set up each time for a role without CREATEDB", func(t *testing.T) {
		serverDSN, c := login(t, s, ""), &counted{sql: items}
		wantFreshCopies(t, pgserver.NewTemplate(serverDSN, c.setup), 3)
		kit.Equal(t, "calls", c.calls.Load(), 3)
		kit.Equal(t, "leftovers", leftovers(t, serverDSN), 0)
	})

	t.Run("is set up each time through a pooler", func(t *testing.T) {
		serverDSN, c := login(t, s, "CREATEDB"), &counted{sql: items}
		wantFreshCopies(t, pgserver.NewTemplate(pgtest.PgBouncer(t, serverDSN)+"&default_query_exec_mode=exec", c.setup), 2)
		kit.Equal(t, "calls", c.calls.Load(), 2)
		kit.Equal(t, "leftovers", leftovers(t, serverDSN), 0)
	})

	t.Run("goes with its process, and only its own", func(t *testing.T) {
		serverDSN := login(t, s, "CREATEDB")
		// None of these may stop the session that waits to drop it.
		strict := serverDSN + "&client_connection_check_interval=1&client_min_messages=debug5"
		killed, _ := startTemplateUser(t, strict)
		exits, input := startTemplateUser(t, serverDSN)
		kit.Equal(t, "templates", leftovers(t, serverDSN), 2)

		must(t, killed.Process.Kill())
		_ = killed.Wait()
		eventually(t, "one is left", func() bool { return leftovers(t, serverDSN) == 1 })
		must(t, input.Close())
		must(t, exits.Wait())
		wantNothingLeft(t, serverDSN)
	})

	t.Run("holds up no index in the server's own database", func(t *testing.T) {
		template := pgserver.NewTemplate(s.DSN(), (&counted{sql: items}).setup)
		wantFreshCopies(t, template, 1)
		must(t, runScript(t, s.DSN(), `SET lock_timeout = '1min'; CREATE TABLE theirs (id int); CREATE INDEX CONCURRENTLY ON theirs (id)`))
		runtime.KeepAlive(template)
	})

	t.Run("is made again if it was dropped early", func(t *testing.T) {
		serverDSN, c := login(t, s, "CREATEDB"), &counted{sql: items}
		template := pgserver.NewTemplate(serverDSN, c.setup)
		wantFreshCopies(t, template, 1)
		must(t, run(t, serverDSN, `SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = current_user AND application_name LIKE 'holds %'`))
		wantNothingLeft(t, serverDSN)
		wantFreshCopies(t, template, 2)
		kit.Equal(t, "calls", c.calls.Load(), 2)
	})

	t.Run("drops one that a restart has left, and no other database", func(t *testing.T) {
		serverDSN := login(t, s, "CREATEDB")
		orphan := "pguow_template_" + strings.ToLower(rand.Text())
		must(t, run(t, serverDSN, "CREATE DATABASE "+orphan))
		must(t, run(t, serverDSN, "CREATE DATABASE pguow_template_mine"))
		wantFreshCopies(t, pgserver.NewTemplate(serverDSN, (&counted{sql: items}).setup), 1)
		kit.Equal(t, "kept", value[string](t, serverDSN,
			`SELECT string_agg(datname, ' ') FROM pg_database WHERE datname IN ('pguow_template_mine', '`+orphan+`')`), "pguow_template_mine")
	})

	t.Run("copies the database's settings and privileges", func(t *testing.T) {
		c := &counted{sql: `CREATE SCHEMA "My App"; DO $$ BEGIN
			EXECUTE format('ALTER DATABASE %I SET search_path = "My App", public', current_database());
			EXECUTE format('ALTER ROLE CURRENT_USER IN DATABASE %I SET timezone = "Asia/Tokyo"', current_database());
			EXECUTE format('REVOKE TEMP ON DATABASE %I FROM PUBLIC; GRANT CREATE ON DATABASE %1$I TO pg_monitor', current_database());
		END $$`}
		dsn, _, err := pgserver.NewTemplate(login(t, s, "CREATEDB"), c.setup).Copy(t.Context())
		must(t, err)
		kit.Equal(t, "the copy", value[string](t, dsn, `SELECT concat_ws(' ', current_schemas(false), current_setting('timezone'),
			has_database_privilege('pg_monitor', current_database(), 'TEMP'), has_database_privilege('pg_monitor', current_database(), 'CREATE'))`),
			`{"My App",public} Asia/Tokyo f t`)
	})

	for _, attributes := range []string{"CREATEDB", "NOCREATEDB"} {
		leaveOpen := func(sql string, left **pgx.Conn) pgserver.Setup {
			return func(ctx context.Context, dsn string) (err error) {
				if *left, err = pgx.Connect(ctx, dsn); err == nil {
					_, err = (*left).Exec(ctx, sql)
				}
				return err
			}
		}
		var left *pgx.Conn
		t.Run(attributes+" ends a connection that is left open", func(t *testing.T) {
			wantFreshCopies(t, pgserver.NewTemplate(login(t, s, attributes), leaveOpen(items, &left)), 1)
			eventually(t, "the connection is dead", func() bool { return left.Ping(t.Context()) != nil })
		})

		for want, setup := range map[string]pgserver.Setup{
			"the setup failed: no postgres://": func(_ context.Context, dsn string) error { return fmt.Errorf("no %s", dsn) },
			"the setup panicked: oops":         func(context.Context, string) error { panic("oops") },
			"ended its goroutine":              func(context.Context, string) error { runtime.Goexit(); return nil },
			"left a transaction open":          leaveOpen("BEGIN; "+items, &left),
		} {
			t.Run(attributes+" remembers that "+want, func(t *testing.T) {
				serverDSN, calls := login(t, s, attributes), 0
				template := pgserver.NewTemplate(serverDSN, func(ctx context.Context, dsn string) error {
					calls++
					return setup(ctx, dsn)
				})
				var first sync.WaitGroup
				first.Go(func() {
					_, _, err := template.Copy(t.Context())
					kit.Says(t, err, want)
				})
				first.Wait()
				_, _, err := template.Copy(t.Context())
				kit.Says(t, err, want)
				if password := connect(t, serverDSN).Config().Password; strings.Contains(fmt.Sprint(err), password) {
					t.Errorf("the password is in %v", err)
				}
				kit.Equal(t, "calls", calls, 1)
				kit.Equal(t, "leftovers", leftovers(t, serverDSN), 0)
			})
		}
	}

	t.Run("does not hold one caller's cancellation against the next", func(t *testing.T) {
		ctx, cancel := context.WithCancel(t.Context())
		template := pgserver.NewTemplate(login(t, s, "CREATEDB"), func(ctx context.Context, dsn string) error {
			cancel()
			return (&counted{sql: items}).setup(ctx, dsn)
		})
		_, _, err := template.Copy(ctx)
		kit.Is(t, err, context.Canceled)
		wantFreshCopies(t, template, 1)
	})
}
