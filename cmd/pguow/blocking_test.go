package main

import (
	"bufio"
	"context"
	"fmt"
	"io"
	"strings"
	"testing"
	"time"
	"unicode/utf8"

	"github.com/pguow/pguow/internal/testenv/waitstest"
	"github.com/pguow/pguow/internal/testenv/wireproxy"
	"github.com/pguow/pguow/internal/waits"
)

const (
	updateFirst  = `UPDATE accounts SET balance = 1 WHERE id = 1`
	updateSecond = `UPDATE accounts SET balance = 1 WHERE id = 2`
)

func pid(s waitstest.Session) string { return fmt.Sprint("pid ", s.PID) }

func TestBlocking(t *testing.T) {
	server := waitstest.Server(t)
	t.Run("nobody waits", func(t *testing.T) {
		pguow(t, "blocking", "--dsn", server.DSN()).expect(t, exitClear, "No session is waiting")
		pguow(t, "blocking", "--json", "--dsn", server.DSN()).expect(t, exitClear, `"sessions":[],"cycles":[],"self_deadlocks":[]`)
	})
	t.Run("row, table and advisory locks", func(t *testing.T) {
		s := waitstest.New(t, server)
		holder := s.Session("holder", "BEGIN", "SELECT pg_advisory_xact_lock(42)", updateFirst)
		s.Session("row").Block(updateFirst)
		s.Session("advisory").Block("SELECT pg_advisory_lock(42)")
		s.Session("table").Block("TRUNCATE accounts")
		r := pguow(t, "blocking", "--dsn", s.DSN)
		r.expect(t, exitFound, "3 sessions waiting", pid(holder)+" holder", "idle in transaction", "transaction open for", "last query: "+updateFirst,
			"├─", "wants row (0,1) of public.accounts FOR NO KEY UPDATE", "├─", "wants advisory lock 42",
			"└─", "wants table public.accounts in ACCESS EXCLUSIVE mode", "behind pids", "query: TRUNCATE accounts")
		if strings.Contains(r.stdout, "deadlock") {
			t.Errorf("a false alarm:\n%s", r.stdout)
		}
		got := decode[waitReport](t, pguow(t, "blocking", "--json", "--dsn", s.DSN)).Sessions
		if len(got) != 4 || got[2].Wants.Kind != waits.Advisory || got[2].BlockedBy[0] != holder.PID {
			t.Errorf("JSON: %+v", got)
		}
	})
	t.Run("a long queue is folded", func(t *testing.T) {
		s := waitstest.New(t, server)
		s.Session("holder", "BEGIN", updateFirst)
		for range 8 {
			s.Session("crowd").Block(updateFirst)
		}
		s.Session("other").Block(updateFirst)
		pguow(t, "blocking", "--dsn", s.DSN).expect(t, exitFound, "9 sessions waiting", "other", "└─ and 4 more that want the same")
	})
	t.Run("cycle", func(t *testing.T) {
		s := waitstest.New(t, server)
		a, b := s.Session("a", "BEGIN", updateFirst), s.Session("b", "BEGIN", updateSecond)
		a.Block(updateSecond)
		b.Block(updateFirst)
		pguow(t, "blocking", "--dsn", s.DSN).expect(t, exitFound, pid(a), "[deadlock]", "behind "+pid(b), "[deadlock]",
			fmt.Sprintf("Deadlock: %d → %d → %[1]d", a.PID, b.PID))
	})
	t.Run("self-deadlock, and who may see it", func(t *testing.T) {
		s := waitstest.New(t, server)
		first := s.Session("shop", "BEGIN", updateFirst)
		second := s.Session("shop").Block(updateFirst)
		outsider := newRole(t, s, "outsider")
		pguow(t, "blocking", "--dsn", outsider).expect(t, exitFound, pid(first), "hidden", pid(second), "wants row", "pg_read_all_stats")
		s.Session("setup", "GRANT pg_read_all_stats TO outsider")
		pguow(t, "blocking", "--dsn", outsider).expect(t, exitFound, "[self-deadlock?]", "Likely self-deadlock: "+pid(first), pid(second))
	})
	t.Run("prepared transaction", func(t *testing.T) {
		s := waitstest.New(t, server)
		defer s.Session("holder", "BEGIN", updateFirst, "PREPARE TRANSACTION 'left'").Exec("ROLLBACK PREPARED 'left'")
		s.Session("waiter").Block(updateFirst)
		pguow(t, "blocking", "--dsn", s.DSN).expect(t, exitFound, "a prepared transaction", "waiter", "ROLLBACK PREPARED")
		pguow(t, "doctor", "--long-after", "0", "--dsn", s.DSN).expect(t, exitFound, "prepared transaction 'left', open")
	})
	t.Run("control characters", func(t *testing.T) {
		const controls = "\x1b\a\b\r\x7f\u009b\u202e\U000e0041"
		s := waitstest.New(t, server)
		table := `"é` + controls + `"`
		s.Session(controls, "CREATE TABLE "+table+" (id int REFERENCES accounts)", "BEGIN", "LOCK "+table)
		s.Session("waiter").Block("TABLE " + table)
		for _, args := range []string{"blocking", "blocking --json", "doctor --idle-after 0", "doctor --idle-after 0 --json"} {
			r := pguow(t, append(strings.Fields(args), "--dsn", s.DSN)...)
			r.expect(t, exitFound, `é\`)
			if strings.ContainsAny(r.stdout, controls) || !utf8.ValidString(r.stdout) {
				t.Errorf("%s: %q", args, r.stdout)
			}
		}
		if got := decode[waitReport](t, pguow(t, "blocking", "--json", "--dsn", s.DSN)).Sessions[1].Query; got != "TABLE "+table {
			t.Errorf("JSON changed the query to %q", got)
		}
	})
}

func TestWatchFollowsTheServerAndOutlivesALostConnection(t *testing.T) {
	server := waitstest.Server(t)
	for mode, phrases := range map[string][3]string{
		"--json=false": {"No session is waiting", "1 session waiting", "cannot connect"},
		"--json":       {`"sessions":[]`, `"blocked_by"`, `"error":"cannot connect`},
	} {
		t.Run(mode, func(t *testing.T) {
			calm, blocked, failed := phrases[0], phrases[1], phrases[2]
			s := waitstest.New(t, server)
			proxy, err := wireproxy.Start(s.DSN)
			must(t, err)
			defer proxy.Close()
			ctx, interrupt := context.WithTimeout(t.Context(), time.Minute)
			defer interrupt()
			screen, stdout := io.Pipe()
			defer screen.Close()
			code := make(chan int, 1)
			go func() {
				defer stdout.Close()
				code <- run(ctx, []string{"blocking", "--watch", "--interval", "100ms", mode, "--dsn", proxy.DSN()}, stdout, stdout)
			}()
			lines := bufio.NewScanner(screen)
			await := func(phrase string) {
				t.Helper()
				for lines.Scan() {
					if strings.Contains(lines.Text(), "\x1b") {
						t.Errorf("a terminal code in a pipe: %q", lines.Text())
					}
					if strings.Contains(lines.Text(), phrase) {
						return
					}
				}
				t.Fatalf("never printed %q", phrase)
			}

			await(calm)
			holder := s.Session("holder", "BEGIN", updateFirst)
			s.Session("waiter").Block(updateFirst)
			await(blocked)
			proxy.Refuse(true)
			proxy.CutAll()
			await(failed)
			holder.Exec("COMMIT")
			proxy.Refuse(false)
			await(calm)
			interrupt()
			_, err = io.Copy(io.Discard, screen)
			must(t, err)
			if got := <-code; got != exitClear {
				t.Errorf("exit code %d", got)
			}
		})
	}
}

func TestText(t *testing.T) {
	for _, c := range [][2]string{
		{printable("naïve \"x\" \\ \xff\n\u202e"), `naïve "x" \ \xff\n\u202e`},
		{oneLine(" SELECT\n\t1 "), "SELECT 1"},
		{oneLine(strings.Repeat("é", 201)), strings.Repeat("é", 200) + "…"},
		{fit("1234\n12345\nc\n", 4, 6), "1234\n12345\nc\n"},
		{fit("1234\n12345\nc\n", 4, 4), "1234\n… 2 lines more without --watch\n"},
		{pids([]int32{1, 2, 3, 4, 5, 6, 7}), "pids 1, 2, 3, 4, 5 and 2 more"},
		{age(0.0123) + " " + age(4.26) + " " + age(3725.4), "12ms 4.3s 1h2m5s"},
	} {
		if c[0] != c[1] {
			t.Errorf("got %q, want %q", c[0], c[1])
		}
	}
}
