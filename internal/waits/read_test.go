package waits_test

import (
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/pguow/pguow/internal/testenv/waitstest"
	"github.com/pguow/pguow/internal/waits"
)

const (
	updateFirst  = `UPDATE accounts SET balance = 1 WHERE id = 1`
	updateSecond = `UPDATE accounts SET balance = 1 WHERE id = 2`
)

func read(t *testing.T, observer waitstest.Session) waits.Graph {
	t.Helper()
	g, err := waits.Read(t.Context(), observer.Conn)
	if err != nil {
		t.Fatal(err)
	}
	return g
}

// shape writes a tree by application name, as "a(b c)".
func shape(nodes []*waits.Node) string {
	var parts []string
	for _, n := range nodes {
		part := n.Application
		if len(n.Waiters) > 0 {
			part += "(" + shape(n.Waiters) + ")"
		}
		parts = append(parts, part)
	}
	return strings.Join(parts, " ")
}

func tree(t *testing.T, g waits.Graph, want string) []*waits.Node {
	t.Helper()
	roots := g.Tree()
	if got := shape(roots); got != want {
		t.Fatalf("tree %q, want %q", got, want)
	}
	return roots
}

func TestWantedLock(t *testing.T) {
	server := waitstest.Server(t)
	for _, c := range []struct{ hold, want, lock string }{
		{updateFirst, updateFirst, "row (0,1) of public.accounts FOR NO KEY UPDATE"},
		{updateSecond, `DELETE FROM accounts`, "row (0,2) of public.accounts FOR UPDATE"},
		{updateFirst, `SELECT FROM accounts FOR SHARE`, "row (0,1) of public.accounts FOR SHARE"},
		{`DELETE FROM accounts`, `SELECT FROM accounts FOR KEY SHARE`, "row (0,1) of public.accounts FOR KEY SHARE"},
		{`SELECT FROM accounts`, `ALTER TABLE accounts ADD note text`, "table public.accounts in ACCESS EXCLUSIVE mode"},
		{`LOCK accounts`, `SELECT FROM accounts`, "table public.accounts in ACCESS SHARE mode"},
		{`SELECT pg_advisory_xact_lock(-5000000000)`, `SELECT pg_advisory_lock(-5000000000)`, "advisory lock -5000000000 in EXCLUSIVE mode"},
		{`SELECT pg_advisory_lock(-1, 7)`, `SELECT pg_advisory_lock_shared(-1, 7)`, "advisory lock (-1,7) in SHARE mode"},
		{`INSERT INTO accounts VALUES (3)`, `INSERT INTO accounts VALUES (3)`, "transaction "},
		{updateFirst, `CREATE INDEX CONCURRENTLY ON accounts (balance)`, "transaction "},
		{`CREATE TABLE t ()`, `DROP SCHEMA public CASCADE`, "object lock in ACCESS EXCLUSIVE mode"},
	} {
		t.Run(c.want, func(t *testing.T) {
			stage := waitstest.New(t, server)
			holder := stage.Session("holder", "BEGIN", c.hold)
			stage.Session("bystander", "BEGIN")
			stage.Session("waiter").Block(c.want)

			root := tree(t, read(t, stage.Session("observer")), "holder(waiter)")[0]
			if root.PID != holder.PID || !root.IdleInTransaction() || root.Query != c.hold || root.TransactionAge <= 0 || root.Wants != nil {
				t.Errorf("holder: %+v", root.Session)
			}
			waiter := root.Waiters[0]
			if got := waiter.Wants.String(); !strings.HasPrefix(got, c.lock) || waiter.Query != c.want || waiter.State != "active" {
				t.Errorf("wants %q, expected %q: %+v", got, c.lock, waiter.Session)
			}
		})
	}
}

func TestGraph(t *testing.T) {
	server := waitstest.Server(t)
	run := func(name string, test func(*testing.T, *waitstest.Stage)) {
		t.Run(name, func(t *testing.T) { test(t, waitstest.New(t, server)) })
	}
	run("held locks are not waits", func(t *testing.T, s *waitstest.Stage) {
		s.Session("holder", "BEGIN", updateFirst)
		tree(t, read(t, s.Session("observer")), "")
	})
	run("a queue for a row is flat", func(t *testing.T, s *waitstest.Stage) {
		s.Session("holder", "BEGIN", updateFirst)
		for _, name := range []string{"a", "b", "c", "d"} {
			s.Session(name).Block(updateFirst)
		}
		last := tree(t, read(t, s.Session("observer")), "holder(a(b c d))")[0].Waiters[0].Waiters[2]
		if last.Wants.String() != "row (0,1) of public.accounts FOR NO KEY UPDATE" || len(last.BlockedBy) != 3 {
			t.Errorf("wants %s behind %v", last.Wants, last.BlockedBy)
		}
	})
	run("the root with most behind it is first", func(t *testing.T, s *waitstest.Stage) {
		s.Session("older", "BEGIN", "SELECT pg_advisory_lock(1)")
		s.Session("one").Block("SELECT pg_advisory_lock(1)")
		s.Session("report", "BEGIN", "SELECT FROM accounts")
		s.Session("backup", "BEGIN", "SELECT FROM accounts")
		migration := s.Session("migration").Block("TRUNCATE accounts")
		s.Session("reader").Block("SELECT FROM accounts")
		backup := tree(t, read(t, s.Session("observer")), "report(migration(reader)) backup older(one)")[1]
		if !slices.Equal(backup.WaitersElsewhere, []int32{migration.PID}) {
			t.Errorf("backup blocks %v", backup.WaitersElsewhere)
		}
	})
	run("a cycle with a tail", func(t *testing.T, s *waitstest.Stage) {
		tail := s.Session("tail", "BEGIN")
		a := s.Session("a", "BEGIN", updateFirst)
		b := s.Session("b", "BEGIN", updateSecond, "SELECT pg_advisory_lock(1)")
		tail.Block("SELECT pg_advisory_lock(1)")
		a.Block(updateSecond)
		observer := s.Session("observer")
		if g := read(t, observer); len(g.Cycles) != 0 {
			t.Fatalf("cycles before the circle closed: %v", g.Cycles)
		}
		b.Block(updateFirst)
		g := read(t, observer)
		tree(t, g, "b(tail a)")
		if !reflect.DeepEqual(g.Cycles, [][]int32{{b.PID, a.PID}}) {
			t.Errorf("cycles: %v", g.Cycles)
		}
	})
	run("a table of another database is not misnamed", func(t *testing.T, s *waitstest.Stage) {
		s.Session("holder", "BEGIN", "LOCK pg_largeobject") // The same oid in every database.
		s.Session("waiter").Block("SELECT FROM pg_largeobject")
		waiter := tree(t, read(t, waitstest.New(t, server).Session("observer")), "holder(waiter)")[0].Waiters[0]
		if waiter.Wants.Table != "relation 2613" {
			t.Errorf("table %q", waiter.Wants.Table)
		}
	})
	run("a parallel worker's wait is its leader's", func(t *testing.T, s *waitstest.Stage) {
		s.Session("holder", `CREATE FUNCTION peek() RETURNS bool PARALLEL SAFE LANGUAGE plpgsql AS 'BEGIN RETURN EXISTS (TABLE accounts); END';
			CREATE TABLE t AS SELECT generate_series(1, 10)`, "BEGIN", "LOCK accounts")
		leader := s.Session("leader", `SET parallel_setup_cost = 0; SET parallel_tuple_cost = 0; SET min_parallel_table_scan_size = 0;
			SET parallel_leader_participation = off; SET max_parallel_workers_per_gather = 1`).Block("SELECT FROM t WHERE peek()")
		if got := tree(t, read(t, s.Session("observer")), "holder(leader)")[0].Waiters[0].PID; got != leader.PID {
			t.Errorf("pid %d, want %d", got, leader.PID)
		}
	})
	run("an unprivileged role gets the tree", func(t *testing.T, s *waitstest.Stage) {
		s.Session("holder", "BEGIN", updateFirst)
		s.Session("waiter").Block(updateFirst)
		root := tree(t, read(t, s.Session("observer", "CREATE ROLE nobody", "SET ROLE nobody")), "holder(waiter)")[0]
		if !root.Hidden || root.Query != "" || root.Waiters[0].Wants.Table != "public.accounts" {
			t.Errorf("holder %+v, waiter %+v", root.Session, root.Waiters[0].Session)
		}
	})
	run("a self-deadlock behind a stranger", func(t *testing.T, s *waitstest.Stage) {
		stranger, second := s.Session("billing"), s.Session("shop")
		first := s.Session("shop uow:checkout", "BEGIN", updateFirst)
		observer := s.Session("observer", "BEGIN")
		stranger.Block(updateFirst)
		second.Block(updateFirst)
		want := []waits.SelfDeadlock{{Blocker: first.PID, Waiters: []int32{second.PID}}}
		if got := read(t, observer).SelfDeadlocks; !reflect.DeepEqual(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}
		first.Exec("SELECT 1") // Its client is not stuck after all.
		if got := read(t, s.Session("observer")).SelfDeadlocks; len(got) > 0 {
			t.Errorf("got %v", got)
		}
	})
}
