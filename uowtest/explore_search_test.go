package uowtest_test

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/uowtest"
)

func opposites() uowtest.Scenario {
	return uowtest.Scenario{Schema: threeRows, Actors: cast{"a": inTx(bump(1), bump(2)), "b": inTx(bump(2), bump(1))}}
}

// orderRecorder is a scenario whose Check notes the order in which the server ran the statements.
func orderRecorder(lengths map[string]int, orders *[]string) uowtest.Scenario {
	s := uowtest.Scenario{Schema: `CREATE TABLE log (id serial, who text)`, Actors: cast{}}
	for name, length := range lengths {
		s.Actors[name] = func(ctx context.Context, pool *pgxpool.Pool) (err error) {
			for i := 0; i < length && err == nil; i++ {
				_, err = pool.Exec(ctx, `INSERT INTO log (who) VALUES ($1)`, name)
			}
			return err
		}
	}
	s.Check = func(ctx context.Context, pool *pgxpool.Pool) error {
		var order string
		err := pool.QueryRow(ctx, `SELECT string_agg(who, '' ORDER BY id) FROM log`).Scan(&order)
		*orders = append(*orders, order)
		return err
	}
	return s
}

func TestExploreTriesEachOrderOnceWithFewSwitchesFirst(t *testing.T) {
	var orders []string
	report := wantKinds(t, orderRecorder(map[string]int{"a": 3, "b": 2, "c": 1}, &orders))
	seen, most := map[string]bool{}, 0
	for _, order := range orders {
		seen[order] = true
		forced := 0
		for i := 1; i < len(order); i++ {
			if order[i] != order[i-1] && strings.Contains(order[i:], order[i-1:i]) {
				forced++
			}
		}
		if forced < most || len(order) != 6 {
			t.Errorf("%s has %d forced switches, and came after one with %d", order, forced, most)
		}
		most = forced
	}
	const want = 60 // 6! / (3! 2! 1!)
	if report.Schedules != want || len(orders) != want || len(seen) != want {
		t.Errorf("reported %d schedules, ran %d, %d of them distinct; want %d", report.Schedules, len(orders), len(seen), want)
	}
}

func TestCompleteIsTruthful(t *testing.T) {
	for _, c := range []struct {
		max, schedules int
		timeout        time.Duration
		failure        string
	}{
		{max: 6, schedules: 6},
		{max: 5, schedules: 5, failure: "MaxSchedules (5)"},
		{timeout: time.Nanosecond, failure: "Timeout (1ns)"},
	} {
		s := orderRecorder(map[string]int{"a": 2, "b": 2}, new([]string))
		s.MaxSchedules, s.Timeout = c.max, c.timeout
		if report := uowtest.Explore(t, s); report.Schedules != c.schedules || report.Complete != (c.failure == "") {
			t.Errorf("%+v gave %+v", c, report)
		}
		verify := &transcript{TB: t}
		uowtest.Verify(verify, s)
		if (verify.errors == "") != (c.failure == "") || !strings.Contains(verify.errors, c.failure) {
			t.Errorf("%+v: Verify said %q", c, verify.errors)
		}
	}
}

func TestFindingIsShortestRepeatableAndReplayable(t *testing.T) {
	s := opposites()
	s.Actors["idler"], s.Timeout = oneByOne(`SELECT 1`), patience
	report := wantKinds(t, s, uowtest.Deadlock)
	found := report.Findings[0]
	var got []string
	for _, step := range found.Schedule {
		got = append(got, fmt.Sprint(step.Actor, ": ", step.SQL, step.WaitsFor))
		wantText(t, step.CallSite, "explore_helpers_test.go:")
	}
	want := []string{"a: begin[]", "a: " + bump(1) + "[]", "b: begin[]", "b: " + bump(2) + "[]", "b: " + bump(1) + "[a]", "a: " + bump(2) + "[b]"}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("the schedule is %q, want %q", got, want)
	}
	if again := uowtest.Explore(t, s); !reflect.DeepEqual(again, report) {
		t.Errorf("a second search gave %+v, the first %+v", again, report)
	}
	verify := &transcript{TB: t}
	uowtest.Verify(verify, s)
	wantText(t, verify.errors, found.String(), found.Replay)

	s.Replay = found.Replay
	if got, want := uowtest.Explore(t, s), (uowtest.Report{Schedules: 1, Findings: report.Findings}); !reflect.DeepEqual(got, want) {
		t.Errorf("the replay gave %+v, want %+v", got, want)
	}
	s.Actors = maps.Clone(s.Actors)
	s.Actors["b"] = s.Actors["a"]
	wantFailure(t, s, "does not fit", "step 3")
}

func TestAnomaliesFollowTheIsolationLevel(t *testing.T) {
	// readThenWrite decides in Go, from what it read, what to write.
	readThenWrite := func(level pgx.TxIsoLevel, read, write string) actor {
		return func(ctx context.Context, pool *pgxpool.Pool) error {
			return pgx.BeginTxFunc(ctx, pool, pgx.TxOptions{IsoLevel: level}, func(tx pgx.Tx) error {
				var n int
				if err := tx.QueryRow(ctx, read).Scan(&n); err != nil {
					return err
				}
				_, err := tx.Exec(ctx, write, n)
				return err
			})
		}
	}
	const increment = `WITH bump AS (UPDATE items SET n = $1 + 1 WHERE id = 1) INSERT INTO log VALUES (1)`
	for _, c := range []struct {
		name, read, writeA, writeB, holds string
		allowedAt                         map[pgx.TxIsoLevel]bool
	}{
		{
			"lost update", `SELECT n FROM items WHERE id = 1`, increment, increment,
			`(SELECT sum(n) FROM items) = (SELECT count(*) FROM log)`, map[pgx.TxIsoLevel]bool{pgx.ReadCommitted: true},
		},
		{
			"locked update", `SELECT n FROM items WHERE id = 1 FOR NO KEY UPDATE`, increment, increment,
			`(SELECT sum(n) FROM items) = (SELECT count(*) FROM log)`, nil,
		},
		{
			"write skew", `SELECT sum(n) FROM items`, `UPDATE items SET n = 1 WHERE id = 1 AND $1 = 0`, `UPDATE items SET n = 1 WHERE id = 2 AND $1 = 0`,
			`(SELECT sum(n) FROM items) = 1`, map[pgx.TxIsoLevel]bool{pgx.ReadCommitted: true, pgx.RepeatableRead: true},
		},
		{
			"double insert", `SELECT count(*) FROM log`, `INSERT INTO log SELECT 1 WHERE $1 = 0`, `INSERT INTO log SELECT 1 WHERE $1 = 0`,
			`(SELECT count(*) FROM log) = 1`, map[pgx.TxIsoLevel]bool{pgx.ReadCommitted: true, pgx.RepeatableRead: true},
		},
	} {
		for _, level := range []pgx.TxIsoLevel{pgx.ReadCommitted, pgx.RepeatableRead, pgx.Serializable} {
			t.Run(c.name+" at "+string(level), func(t *testing.T) {
				var want []uowtest.Kind
				if c.allowedAt[level] {
					want = append(want, uowtest.BrokenInvariant)
				}
				wantKinds(t, uowtest.Scenario{
					Schema: threeRows + `CREATE TABLE log (n int)`,
					Actors: cast{"a": readThenWrite(level, c.read, c.writeA), "b": readThenWrite(level, c.read, c.writeB)},
					Check:  yields(c.holds, "true"),
				}, want...)
			})
		}
	}
}

func TestBrokenInvariantsAreToldApartByWording(t *testing.T) {
	var orders []string
	s := orderRecorder(map[string]int{"a": 2, "b": 2}, &orders)
	record := s.Check
	s.Check = func(ctx context.Context, pool *pgxpool.Pool) error {
		if err := record(ctx, pool); err != nil {
			return err
		}
		order := orders[len(orders)-1]
		if order[0] == order[1] {
			return errors.New("nobody took turns")
		}
		return fmt.Errorf("%s came first in %q, schedule %d", order[:1], order, len(orders))
	}
	wantKinds(t, s, uowtest.BrokenInvariant, uowtest.BrokenInvariant)
}

func TestReportEscapesTextAndOmitsArguments(t *testing.T) {
	report := wantKinds(t, uowtest.Scenario{
		Actors: cast{"a\x1b[2J": func(ctx context.Context, pool *pgxpool.Pool) error {
			_, err := pool.Exec(ctx, "SELECT $1::text, '\a'", "hunter2")
			return err
		}},
		Check: func(context.Context, *pgxpool.Pool) error { return errors.New("bad\x1b[0m") },
	}, uowtest.BrokenInvariant)
	text := report.Findings[0].String()
	wantText(t, text, `a\x1b[2J`, `SELECT $1::text, '\a'`, `bad\x1b[0m`)
	if strings.ContainsAny(text, "\x1b\a") || strings.Contains(text, "hunter2") {
		t.Errorf("got %q", text)
	}
}
