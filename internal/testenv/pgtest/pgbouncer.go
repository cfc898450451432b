package pgtest

import (
	"context"
	"crypto/rand"
	"fmt"
	"net/url"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/testenv/pgserver/sandbox"
)

const noSkipVar = "PGUOW_NO_SKIP"

// Need returns the path of a program. Without it the test is skipped, or fails
// if PGUOW_NO_SKIP is 1.
func Need(t testing.TB, program string) (path string) {
	t.Helper()
	// An ordinary user's PATH lacks the sbin directories.
	for _, dir := range []string{"", "/usr/sbin", "/usr/local/sbin"} {
		if path, err := exec.LookPath(filepath.Join(dir, program)); err == nil {
			return path
		}
	}
	if os.Getenv(noSkipVar) == "1" {
		t.Fatalf("%s is not installed, and %s=1 forbids skipping", program, noSkipVar)
	}
	t.Skipf("%s is not installed: install it to run this test", program)
	return ""
}

// CurrentPgBouncer reports whether the one on PATH is 1.24 or later, which by default serves pgx's default exec mode.
var CurrentPgBouncer = sync.OnceValue(func() bool {
	version, _ := exec.Command("pgbouncer", "--version").Output()
	var major, minor int
	_, err := fmt.Sscanf(string(version), "PgBouncer %d.%d", &major, &minor)
	return err == nil && (major > 1 || minor >= 24)
})

// PgBouncer starts a PgBouncer in transaction mode before the database in dsn,
// and returns the DSN that goes through it. Each setting is a line of its
// configuration, such as "default_pool_size = 2".
//
// Before version 1.21 it cannot track prepared statements, so add
// "&default_query_exec_mode=exec", or another mode that names none, to the DSN.
func PgBouncer(t testing.TB, dsn string, settings ...string) string {
	t.Helper()
	program := Need(t, "pgbouncer")
	target := parse(t, dsn)
	box, err := sandbox.New()
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(box.Close)

	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	through := url.URL{Scheme: "postgres", User: url.UserPassword("pguow", rand.Text()), Path: "/" + target.Database, RawQuery: "sslmode=disable"}
	password, _ := through.User.Password()
	if err := box.WriteFile("users", strings.NewReader(fmt.Sprintf("%q %q\n", through.User.Username(), password))); err != nil {
		t.Fatal(err)
	}
	var p *sandbox.Process
	err = sandbox.OnFreePort(func(port int) error {
		through.Host = sandbox.Addr(port)
		if err := box.WriteFile("pgbouncer.ini", strings.NewReader(bouncerConfig(target, port, settings))); err != nil {
			return err
		}
		if p, err = box.Start(program, "pgbouncer.ini"); err != nil {
			return err
		}
		return p.Await(ctx, func() bool { return strings.Contains(p.Output(), "process up") })
	})
	if err != nil {
		t.Fatalf("starting PgBouncer: %v", err)
	}
	supervise(t, box, program, p)
	return through.String()
}

// supervise starts PgBouncer again when it dies, as a service manager would:
// cancel requests can crash version 1.18.
func supervise(t testing.TB, box *sandbox.Sandbox, program string, p *sandbox.Process) {
	ctx, stop := context.WithCancel(context.Background())
	var running sync.WaitGroup
	t.Cleanup(func() {
		stop()
		running.Wait()
	})
	running.Go(func() {
		for err := p.Wait(ctx); ctx.Err() == nil; err = p.Wait(ctx) {
			t.Logf("PgBouncer died, and is started again: %v", err)
			if p, err = box.Start(program, "pgbouncer.ini"); err != nil {
				t.Errorf("starting PgBouncer again: %v", err)
				return
			}
		}
	})
}

func bouncerConfig(target *pgx.ConnConfig, port int, settings []string) string {
	quote := func(s string) string { return "'" + strings.ReplaceAll(s, "'", "''") + "'" }
	database := fmt.Sprintf("* = host=%s port=%d user=%s", quote(target.Host), target.Port, quote(target.User))
	if target.Password != "" {
		database += " password=" + quote(target.Password)
	}
	if path := target.RuntimeParams["search_path"]; path != "" {
		database += " connect_query=" + quote("SET search_path = "+path)
	}
	return strings.Join(append([]string{
		"[databases]",
		database,
		"[pgbouncer]",
		"listen_addr = " + sandbox.Host,
		fmt.Sprint("listen_port = ", port),
		"unix_socket_dir =",
		"auth_type = md5",
		"auth_file = users",
		"pool_mode = transaction",
		"max_client_conn = 500",
		"server_login_retry = 1",
		"server_tls_sslmode = prefer",
		"log_connections = 0",
		"log_disconnections = 0",
	}, settings...), "\n") + "\n"
}
