package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/pguow/pguow/internal/testenv/pgserver"
	"github.com/pguow/pguow/internal/testenv/pgtest"
)

func TestEveryFormDoesWhatItShould(t *testing.T) {
	t.Setenv("DATABASE_URL", pgtest.NewDatabase(t, ""))
	var out strings.Builder
	if code := run(t.Context(), nil, &out, &out); code != 0 {
		t.Fatalf("exit code %d:\n%s", code, &out)
	}
	// These counts come from the pool and the server, and the barriers make them exact.
	for _, evidence := range []string{
		"2 of 2 connections held: 2 idle in transaction; 2 callers wait for one",
		"10 of 10 connections held: 1 idle in transaction, 9 on a lock; 16 callers wait for one",
		"16 of 16 connections held: 16 idle in transaction; 16 callers wait for one",
		"2 of 4 connections held: 1 idle in transaction, 1 on a lock\n",
		"the count of boards is 25, not 1",
		"the balance is 50, not 100",
		"3 of 3 other users waited",
		"3 of 3 other users waited for a connection",
		"13 of 13 served; no other user waited",
		"2 of 2 served, after a 40P01",
	} {
		if !strings.Contains(out.String(), evidence) {
			t.Errorf("no %q in:\n%s", evidence, &out)
		}
	}
}

func TestEveryCaseHasAFileABreakAndAFix(t *testing.T) {
	for _, e := range gallery {
		if _, err := os.Stat(e.file()); err != nil {
			t.Error(err)
		}
		kinds := map[kind]bool{}
		for _, f := range e.forms {
			kinds[f.kind] = true
			if survives := f.want == committed || f.want == recovered; survives == (f.kind == broken) {
				t.Errorf("%s, %s: a %s form is meant to say %q", e.name, f.title, f.kind, f.want)
			}
		}
		if !kinds[broken] || !kinds[fixed] {
			t.Errorf("%s has only %v", e.name, kinds)
		}
	}
}

func TestASurpriseFailsTheRun(t *testing.T) {
	t.Setenv("DATABASE_URL", pgtest.NewDatabase(t, ""))
	crash := func(context.Context, *service) error { return errors.New("out of tea") }
	idle := func(context.Context, *service) error { return nil }
	for name, c := range map[string]struct {
		form form
		says string
	}{
		"a broken form survives":      {form{kind: broken, want: froze, poolSize: 3, requests: times(2, brokenSell)}, "committed"},
		"a fixed form freezes":        {form{kind: fixed, want: committed, poolSize: 2, requests: times(2, brokenSell)}, "froze"},
		"a fixed form fails":          {form{kind: fixed, want: committed, requests: times(1, crash)}, "out of tea"},
		"a fixed form writes nothing": {form{kind: fixed, want: committed, requests: times(1, idle)}, "sales is 0, not 1"},
	} {
		t.Run(name, func(t *testing.T) {
			e := poolQuery
			e.forms = []form{c.form}
			var out strings.Builder
			err := show(t.Context(), &out, []exhibit{e})
			if err == nil || !strings.Contains(out.String(), c.says) || !strings.Contains(out.String(), "UNEXPECTED") {
				t.Errorf("error %v, want one, and %q in:\n%s", err, c.says, &out)
			}
		})
	}
}

// Such a role cannot shorten deadlock_timeout, and works in a schema beside other people's tables.
func TestAnOrdinaryRoleIsEnough(t *testing.T) {
	server := pgtest.Server(t, pgserver.Options{})
	admin := pgtest.Pool(t, server.DSN(), 1)
	if _, err := admin.Exec(t.Context(), `CREATE ROLE tenant LOGIN PASSWORD 'tenant';
		GRANT CREATE ON DATABASE postgres TO tenant;
		CREATE TABLE accounts AS SELECT 'precious' AS name;
		ALTER TABLE accounts OWNER TO tenant`); err != nil {
		t.Fatal(err)
	}
	t.Setenv("DATABASE_URL", fmt.Sprintf("postgres://tenant:tenant@%s/postgres", server.Addr()))
	var out strings.Builder
	if code := run(t.Context(), []string{"self-wait", "11"}, &out, &out); code != 0 || !strings.Contains(out.String(), "All 7 forms") {
		t.Fatalf("exit code %d:\n%s", code, &out)
	}
	var left string
	if err := admin.QueryRow(t.Context(), `SELECT string_agg(tablename, ' ') || ' ' || (SELECT name FROM accounts)
		FROM pg_tables WHERE tableowner = 'tenant'`).Scan(&left); err != nil || left != "accounts precious" {
		t.Errorf("the role is left with %q, error %v", left, err)
	}
}

func TestBadInputIsExplained(t *testing.T) {
	t.Setenv("DATABASE_URL", "postgres://user:hunter2@127.0.0.1:no-port/db")
	for _, c := range []struct {
		arg, says string
		code      int
	}{
		{"-h", " 8  lost-update", 0},
		{"lost_update", `no case "lost_update"`, 2},
		{"0", " 8  lost-update", 2},
		{"13", `no case "13"`, 2},
		{"lost-update", "DATABASE_URL", 1},
	} {
		var out strings.Builder
		code := run(t.Context(), []string{c.arg}, &out, &out)
		if code != c.code || !strings.Contains(out.String(), c.says) || strings.Contains(out.String(), "hunter2") {
			t.Errorf("%s: exit code %d, want %d and %q in:\n%s", c.arg, code, c.code, c.says, &out)
		}
	}
}
