package main

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/pguow/pguow/internal/testenv/pgserver"
	"github.com/pguow/pguow/internal/testenv/pgtest"
	"github.com/pguow/pguow/internal/testenv/waitstest"
)

// A patient is a database, and the arguments with which doctor is run on it.
type patient struct {
	*waitstest.Stage
	t    *testing.T
	args []string
}

func (p patient) with(args ...string) patient {
	p.args = slices.Concat(p.args, args)
	return p
}

func (p patient) finding(check string) finding {
	p.t.Helper()
	findings := decode[doctorReport](p.t, pguow(p.t, slices.Concat([]string{"doctor", "--json", "--dsn", p.DSN}, p.args)...)).Findings
	return findings[slices.IndexFunc(findings, func(f finding) bool { return f.Check == check })]
}

func (p patient) expect(check string, want status, phrases ...string) finding {
	p.t.Helper()
	f := p.finding(check)
	missing := slices.ContainsFunc(phrases, func(phrase string) bool { return !strings.Contains(fmt.Sprint(f), phrase) })
	if f.Status != want || missing || (f.Fix != "") != (want == statusWarn) {
		p.t.Fatalf("got %+v, want %s with %q", f, want, phrases)
	}
	return f
}

// cure expects a warning, runs its SQL, and expects the warning to go.
func (p patient) cure(check string, phrases ...string) {
	p.t.Helper()
	p.Session("admin", p.expect(check, statusWarn, phrases...).SQL...).Conn.Close(p.t.Context())
	eventually(p.t, check+" is cured", func() bool { return p.finding(check).Status == statusOK })
}

func (p patient) set(setting string) {
	admin := p.Session("admin")
	admin.Exec(fmt.Sprintf(`ALTER DATABASE "%s" SET %s`, admin.Conn.Config().Database, setting))
}

func TestDoctor(t *testing.T) {
	server := pgtest.Server(t, pgserver.Options{Settings: map[string]string{"max_connections": "53"}})
	run := func(name string, test func(*testing.T, patient)) {
		t.Run(name, func(t *testing.T) { test(t, patient{Stage: waitstest.New(t, server), t: t}) })
	}
	run("its fixes make a server healthy", func(t *testing.T, p patient) {
		p.Session("admin", "ALTER SYSTEM SET log_lock_waits = off", "SELECT pg_reload_conf()")
		eventually(t, "the server reloads", func() bool { return p.finding("log_lock_waits").Status == statusWarn })
		pguow(t, "doctor", "--dsn", p.DSN).expect(t, exitFound, "WARN log_lock_waits is off", "Fix:", "ALTER SYSTEM", "3 warnings.")
		p.cure("log_lock_waits")
		p.cure("lock_timeout", "is off")
		p.cure("idle_timeout")
		pguow(t, "doctor", "--dsn", p.DSN).expect(t, exitClear, "lock_timeout is 5s", "0 warnings.")
	})
	for _, c := range []struct{ setting, check, phrase string }{
		{"log_lock_waits = off", "log_lock_waits", "ALTER ROLE"},
		{"deadlock_timeout = '1min'", "deadlock_timeout", "1m0s"},
		{"deadlock_timeout = '10ms'", "deadlock_timeout", "10ms"},
		{"lock_timeout = '1s'", "lock_timeout", "not above deadlock_timeout"},
	} {
		run(c.setting, func(_ *testing.T, p patient) {
			p.set(c.setting)
			p.cure(c.check, c.phrase)
		})
	}
	run("transaction_timeout also ends idle transactions", func(t *testing.T, p patient) {
		var exists bool
		must(t, p.Session("admin").Conn.QueryRow(t.Context(), `SELECT current_setting('transaction_timeout', true) IS NOT NULL`).Scan(&exists))
		want := statusWarn // before PostgreSQL 17
		if exists {
			p.set("transaction_timeout = '1h'")
			want = statusOK
		}
		p.expect("idle_timeout", want)
	})
	run("deadlock rate", func(t *testing.T, p patient) {
		p.expect("deadlock_rate", statusOK, "0 deadlocks")
		// Only b looks for the deadlock in time, so b is the victim.
		a := p.Session("a", "SET deadlock_timeout = '10min'", "BEGIN", updateFirst)
		b := p.Session("b", "SET deadlock_timeout = '1ms'", "BEGIN", updateSecond)
		a.Block(updateSecond)
		if _, err := b.Conn.Exec(t.Context(), updateFirst); err == nil {
			t.Fatal("no deadlock")
		}
		b.Exec("ROLLBACK; SELECT pg_stat_force_next_flush()")
		p.expect("deadlock_rate", statusWarn, "1 deadlock in")
		b.Exec(strings.Repeat("BEGIN; COMMIT;", 1000) + "SELECT pg_stat_force_next_flush() FROM accounts WHERE id = 1")
		p.expect("deadlock_rate", statusOK, "1 deadlock in")
	})
	run("long and idle transactions", func(_ *testing.T, p patient) {
		strict := p.with("--long-after", "0", "--idle-after", "0")
		p.Session("resting")
		strict.expect("long_transactions", statusOK)
		strict.expect("idle_transactions", statusOK)

		idle := p.Session("idle", "BEGIN", updateFirst)
		busy := p.Session("busy").Block(updateFirst)
		p.expect("long_transactions", statusOK)
		p.expect("idle_transactions", statusOK)
		strict.expect("long_transactions", statusWarn, "2 transactions", pid(idle), pid(busy))
		strict.expect("idle_transactions", statusWarn, "1 transaction ", pid(idle), updateFirst)
	})
	run("unprivileged role", func(t *testing.T, p patient) {
		p.Session("idle", "BEGIN")
		p = p.with("--idle-after", "0", "--dsn", newRole(t, p.Stage, "outsider"))
		p.expect("idle_transactions", statusOK, "No visible transaction")
		p.cure("visibility", "GRANT pg_read_all_stats TO outsider")
		p.expect("idle_transactions", statusWarn)
	})
	run("pool size", func(t *testing.T, p patient) {
		p.expect("pool_size", statusSkipped)
		p.with("--instances", "4", "--pool-size", "10").expect("pool_size", statusOK, "the 50", "10 to spare")
		p.with("--instances", "1", "--pool-size", "41").expect("pool_size", statusWarn, "under 20%", "at most 40", "max_connections by 2 ")
		p.with("--instances", "6", "--pool-size", "10").expect("pool_size", statusWarn, "do not fit", "at most 6", "by 25 ")
		p.with("--instances", "41", "--pool-size", "1").expect("pool_size", statusWarn, "fewer instances")
		p = p.with("--instances", "4", "--pool-size", "10", "--dsn", newRole(t, p.Stage, "limited"))
		admin := p.Session("admin", "ALTER ROLE limited CONNECTION LIMIT 30")
		p.expect("pool_size", statusWarn, "the 30 that the role's")
		admin.Exec(fmt.Sprintf(`ALTER DATABASE "%s" CONNECTION LIMIT 20`, admin.Conn.Config().Database))
		p.expect("pool_size", statusWarn, "the 20 that the database's")
	})
	run("connections", func(t *testing.T, p patient) {
		p = p.with("--dsn", newRole(t, p.Stage, "counter"))
		p.expect("connections", statusOK)
		for range 40 {
			p.Session("crowd")
		}
		p.expect("connections", statusWarn, "of the 50")
	})
}

func TestForeignKeys(t *testing.T) {
	const schema = `CREATE TABLE parent (a int, b int, PRIMARY KEY (a, b)) PARTITION BY LIST (a);
		CREATE TABLE parent_1 PARTITION OF parent FOR VALUES IN (1);
		CREATE TABLE parent_2 PARTITION OF parent FOR VALUES IN (2);`
	const columns = `(x int, a int, "B" int, FOREIGN KEY (a, "B") REFERENCES parent)`
	indexes := map[string]bool{ // whether it serves the key
		`INDEX ON %s (a, "B")`:                                  true,
		`INDEX ON %s ("B", a, x)`:                               true,
		`UNIQUE INDEX ON %s (a) INCLUDE (x)`:                    true,
		`INDEX ON %s (a, "B") WHERE a IS NOT NULL`:              true,
		`INDEX ON %s (a)`:                                       false,
		`INDEX ON %s (x, a, "B")`:                               false,
		`INDEX ON %s (a) INCLUDE ("B")`:                         false,
		`UNIQUE INDEX ON %s (a, x)`:                             false,
		`INDEX ON %s ((a + 1), "B")`:                            false,
		`INDEX ON %s USING brin (a, "B")`:                       false,
		`INDEX ON %s (a, "B") WHERE a IS NULL`:                  false,
		`INDEX ON %s (a, "B") WHERE x IS NOT NULL`:              false,
		`INDEX ON %s (a, "B") WHERE a IS NOT NULL AND "B" > 10`: false,
	}
	p := patient{Stage: waitstest.New(t, waitstest.Server(t)), t: t}
	admin := p.Session("admin", schema,
		`CREATE TABLE split `+columns+` PARTITION BY LIST (x); CREATE TABLE split_1 PARTITION OF split DEFAULT`,
		`CREATE TABLE invalid `+columns+`; INSERT INTO parent VALUES (1, 1); INSERT INTO invalid VALUES (1, 1, 1), (2, 1, 1)`)
	if _, err := admin.Conn.Exec(t.Context(), `CREATE UNIQUE INDEX CONCURRENTLY ON invalid (a, "B")`); err == nil {
		t.Fatal("the index should have been left invalid")
	}
	unindexed := []string{"invalid", "split_1"}
	for index, serves := range indexes {
		table := `"` + strings.NewReplacer(`"`, "", "INDEX ON %s", "").Replace(index) + `"`
		admin.Exec("CREATE TABLE " + table + columns + "; CREATE " + fmt.Sprintf(index, table))
		if !serves {
			unindexed = append(unindexed, table)
		}
	}
	var want []string
	for _, table := range unindexed {
		want = append(want, "public."+table+` (a, "B") references public.parent`)
	}
	got := p.finding("foreign_keys").Details
	if !slices.Equal(slices.Sorted(slices.Values(got)), slices.Sorted(slices.Values(want))) {
		t.Errorf("got:\n%s\nwant:\n%s", strings.Join(got, "\n"), strings.Join(want, "\n"))
	}
	p.cure("foreign_keys")
}
