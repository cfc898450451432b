package uowtest_test

import (
	"context"
	"fmt"
	"slices"
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/uowtest"
)

const family = `
	CREATE TABLE parents (id int PRIMARY KEY, email text UNIQUE, n int NOT NULL DEFAULT 0);
	CREATE TABLE children (id serial PRIMARY KEY, parent int REFERENCES parents ON DELETE CASCADE, slot int, UNIQUE (parent, slot));
	CREATE TABLE tokens (id uuid PRIMARY KEY);
	INSERT INTO parents VALUES (1, 'z@example.com'), (2, 'a@example.com');
	INSERT INTO children (parent, slot) VALUES (1, 100), (2, 100);
	INSERT INTO tokens VALUES ('a0000000-0000-0000-0000-000000000000'), ('b0000000-0000-0000-0000-000000000000');`

const countingTrigger = `
	CREATE FUNCTION count_child() RETURNS trigger LANGUAGE plpgsql AS
		'BEGIN UPDATE parents SET n = n + 1 WHERE id = NEW.parent; RETURN NEW; END';`

func lockParent(id int, mode string) string {
	return fmt.Sprintf(`SELECT FROM parents WHERE id = %d FOR %s`, id, mode)
}

func addChild(parent int) string {
	return fmt.Sprintf(`INSERT INTO children (parent) VALUES (%d)`, parent)
}

func touchParent(id int) string { return fmt.Sprintf(`UPDATE parents SET n = n + 1 WHERE id = %d`, id) }

func lockTokens(prefixes ...string) (statements []string) {
	for _, prefix := range slices.Sorted(slices.Values(prefixes)) {
		statements = append(statements, `SELECT FROM tokens WHERE id = '`+prefix+`0000000-0000-0000-0000-000000000000' FOR UPDATE`)
	}
	return statements
}

func lockParentsBy(column string) (statements []string) {
	for offset := range 2 {
		statements = append(statements, fmt.Sprintf(`SELECT FROM parents WHERE id = (SELECT id FROM parents ORDER BY %s OFFSET %d LIMIT 1) FOR UPDATE`, column, offset))
	}
	return statements
}

func upsertAbsent(ids ...int) []string {
	statements := []string{lockParent(8, "UPDATE"), lockParent(9, "UPDATE")}
	for _, id := range ids {
		statements = append(statements, fmt.Sprintf(`INSERT INTO parents VALUES (%d) ON CONFLICT DO NOTHING`, id))
	}
	return statements
}

func TestExploreVerdictsOnLocks(t *testing.T) {
	type sql = []string
	const deadlock, safe = true, false
	newChildren := func(want string) actor { return yields(`SELECT count(*) - 2 FROM children`, want) }
	for _, c := range []struct {
		name     string
		a, b     sql // b is nil when it is the same
		deadlock bool
		schema   string
		check    actor
	}{
		{name: "child, then parent FOR UPDATE", a: sql{addChild(1), lockParent(1, "UPDATE")}, deadlock: deadlock},
		{name: "child, then a unique column of the parent", a: sql{addChild(1), `UPDATE parents SET email = email || 'x' WHERE id = 1`}, deadlock: deadlock},
		{name: "child, then parent FOR NO KEY UPDATE", a: sql{addChild(1), lockParent(1, "NO KEY UPDATE")}, deadlock: safe, check: newChildren("2")},
		{name: "child, then a plain update of the parent", a: sql{addChild(1), touchParent(1)}, deadlock: safe, check: newChildren("2")},
		{name: "parent, then its unique child", a: sql{lockParent(1, "UPDATE"), `INSERT INTO children (parent, slot) VALUES (1, 1)`}, deadlock: safe, check: newChildren("1")},
		{name: "own row FOR UPDATE, then a child of the other's", a: sql{lockParent(1, "UPDATE"), addChild(2)}, b: sql{lockParent(2, "UPDATE"), addChild(1)}, deadlock: deadlock},
		{name: "own row FOR NO KEY UPDATE, then a child of the other's", a: sql{lockParent(1, "NO KEY UPDATE"), addChild(2)}, b: sql{lockParent(2, "NO KEY UPDATE"), addChild(1)}, deadlock: safe, check: newChildren("2")},
		{name: "absent rows in order, then inserts in opposite orders", a: upsertAbsent(8, 9), b: upsertAbsent(9, 8), deadlock: deadlock},
		{name: "FOR SHARE, then update", a: sql{lockParent(1, "SHARE"), touchParent(1)}, deadlock: deadlock},
		{name: "UUID strings of mixed case sorted in Go", a: lockTokens("a", "b"), b: lockTokens("a", "B"), deadlock: deadlock},
		{name: "UUID strings of one case sorted in Go", a: lockTokens("a", "b"), b: lockTokens("b", "a"), deadlock: safe},
		{name: "ordered by id and by email", a: lockParentsBy("id"), b: lockParentsBy("email"), deadlock: deadlock},
		{name: "both ordered by email", a: lockParentsBy("email"), deadlock: safe},
		{name: "share one row, then update the other's", a: sql{lockParent(1, "SHARE"), touchParent(2)}, b: sql{lockParent(2, "SHARE"), touchParent(1)}, deadlock: deadlock},

		{name: "cascade against child, then parent", a: sql{`DELETE FROM parents WHERE id = 1`}, b: sql{`UPDATE children SET slot = 5 WHERE parent = 1`, touchParent(1)}, deadlock: deadlock},
		{name: "cascade against parent, then child", a: sql{`DELETE FROM parents WHERE id = 1`}, b: sql{touchParent(1), `UPDATE children SET slot = 5 WHERE parent = 1`}, deadlock: safe},
		{
			name: "trigger in opposite orders", a: sql{addChild(1), addChild(2)}, b: sql{addChild(2), addChild(1)}, deadlock: deadlock,
			schema: countingTrigger + `CREATE TRIGGER counting AFTER INSERT ON children FOR EACH ROW EXECUTE FUNCTION count_child()`,
		},
		{
			name: "trigger in one order", a: sql{addChild(1), addChild(2)}, deadlock: safe, check: yields(`SELECT sum(n) FROM parents`, "4"),
			schema: countingTrigger + `CREATE TRIGGER counting AFTER INSERT ON children FOR EACH ROW EXECUTE FUNCTION count_child()`,
		},
		{
			name: "deferred trigger at COMMIT", a: sql{touchParent(1), addChild(2)}, b: sql{touchParent(2), addChild(1)}, deadlock: deadlock,
			schema: countingTrigger + `CREATE CONSTRAINT TRIGGER counting AFTER INSERT ON children INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION count_child()`,
		},
		{name: "advisory locks", a: sql{`SELECT pg_advisory_xact_lock(1)`, `SELECT pg_advisory_xact_lock(2)`}, b: sql{`SELECT pg_advisory_xact_lock(2)`, `SELECT pg_advisory_xact_lock(1)`}, deadlock: deadlock},
		{name: "read, then lock the table", a: sql{`SELECT FROM parents`, `LOCK parents`}, deadlock: deadlock},
		{name: "NOWAIT in opposite orders", a: sql{lockParent(1, "UPDATE"), lockParent(2, "UPDATE NOWAIT")}, b: sql{lockParent(2, "UPDATE"), lockParent(1, "UPDATE")}, deadlock: safe},
	} {
		t.Run(c.name, func(t *testing.T) {
			if c.b == nil {
				c.b = c.a
			}
			var want []uowtest.Kind
			if c.deadlock {
				want = append(want, uowtest.Deadlock)
			}
			wantKinds(t, uowtest.Scenario{Schema: family + c.schema, Actors: cast{"a": inTx(c.a...), "b": inTx(c.b...)}, Check: c.check}, want...)
		})
	}
}

func TestExploreFindsACircleOfThree(t *testing.T) {
	ring := cast{"a": inTx(bump(1), bump(2)), "b": inTx(bump(2), bump(3)), "c": inTx(bump(3), bump(1))}
	report := wantKinds(t, uowtest.Scenario{Schema: threeRows, Actors: ring}, uowtest.Deadlock)
	wantText(t, report.Findings[0].String(), "a waits for b", "b waits for c", "c waits for a")
}

func TestExploreReportsEachCauseOnce(t *testing.T) {
	t.Run("orders that can meet at two places", func(t *testing.T) {
		wantKinds(t, uowtest.Scenario{Schema: threeRows, Actors: cast{
			"up": inTx(bump(1), bump(2), bump(3)), "down": inTx(bump(3), bump(2), bump(1)),
		}}, uowtest.Deadlock)
	})
	t.Run("a bystander in the queue", func(t *testing.T) {
		report := wantKinds(t, uowtest.Scenario{Schema: threeRows, Actors: cast{
			"up": inTx(bump(1), bump(2)), "down": inTx(bump(2), bump(1)), "bystander": oneByOne(`SELECT FROM items WHERE id = 1 FOR UPDATE`),
		}}, uowtest.Deadlock)
		if slices.ContainsFunc(report.Findings[0].Schedule, func(s uowtest.Step) bool { return s.Actor == "bystander" }) {
			t.Errorf("this is not the shortest schedule: %s", report.Findings[0])
		}
	})
	t.Run("a bystander that has the row first", func(t *testing.T) {
		report := wantKinds(t, uowtest.Scenario{Schema: threeRows, Actors: cast{
			"up": inTx(bump(1), bump(2)), "down": inTx(bump(2), bump(1)), "bystander": inTx(bump(1)),
		}}, uowtest.Deadlock)
		wantText(t, report.Findings[0].String(), "down waits for up, who holds a row of items", "up waits for down, who holds a row of items")
	})
	t.Run("two causes", func(t *testing.T) {
		both := func(first, second int) actor {
			return func(ctx context.Context, pool *pgxpool.Pool) error {
				if err := inTx(bump(first), bump(second))(ctx, pool); err != nil {
					return err
				}
				return inTx(touchParent(first), touchParent(second))(ctx, pool)
			}
		}
		wantKinds(t, uowtest.Scenario{Schema: threeRows + family, Actors: cast{"a": both(1, 2), "b": both(2, 1)}}, uowtest.Deadlock, uowtest.Deadlock)
	})
}

// Waiters that wake together race for the row, which must not disturb the search.
func TestExploreRepeatsItselfWhenWaitersRace(t *testing.T) {
	s := uowtest.Scenario{Schema: threeRows, Actors: cast{"a": inTx(bump(1)), "b": inTx(bump(1)), "c": inTx(bump(1))}, Check: yields(`SELECT sum(n) FROM items`, "3")}
	// Any of three goes first. Before it commits, neither of the others queues
	// (4 schedules), one does (4), or both do (2).
	if got := wantKinds(t, s).Schedules; got != 30 {
		t.Errorf("ran %d schedules, want 30", got)
	}
}

func BenchmarkExplore(b *testing.B) {
	five := func(id int) []string { return slices.Repeat([]string{bump(id)}, 5) }
	uowtest.NewDatabase(b, "") // starts the server
	for _, c := range []struct {
		name   string
		actors cast
	}{
		{"five_statements", cast{"a": oneByOne(five(1)...), "b": oneByOne(five(2)...)}},
		{"five_between_begin_and_commit", cast{"a": inTx(five(1)...), "b": inTx(five(2)...)}},
	} {
		b.Run(c.name, func(b *testing.B) {
			for b.Loop() {
				report := wantKinds(b, uowtest.Scenario{Schema: threeRows, Actors: c.actors, Check: yields(`SELECT sum(n) FROM items`, "10")})
				b.ReportMetric(float64(report.Schedules), "schedules")
			}
		})
	}
}
