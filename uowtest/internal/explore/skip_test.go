package explore

import (
	"slices"
	"strings"
	"testing"

	"github.com/pguow/pguow/internal/testenv/testkit"
)

// Each case has two orders that differ in only one way, which the model must know of.
func TestSkippingKeepsOrdersThatMatter(t *testing.T) {
	type script = []string
	const (
		repeatable = "BEGIN ISOLATION LEVEL REPEATABLE READ"
		isolated   = "BEGIN ISOLATION LEVEL SERIALIZABLE"
		bumpA      = `UPDATE a SET n = n + 1 WHERE id = 1`
		bumpB      = `UPDATE b SET n = n + 1 WHERE id = 1`
		idle       = `SELECT 0`
	)
	function := func(name, returns, body string) string {
		return `CREATE FUNCTION ` + name + ` RETURNS ` + returns + ` LANGUAGE plpgsql AS $$BEGIN ` + body + `; END$$;`
	}
	for name, c := range map[string]struct {
		schema  string
		scripts []script
	}{
		"a view and a function": {scripts: []script{{`SELECT n FROM total`, `SELECT peek()`}, {bumpB, bumpA}}},
		"a trigger":             {scripts: []script{{`INSERT INTO kids VALUES (2, 1)`}, {`SELECT n FROM b WHERE id = 1`}}},
		"a cascade":             {scripts: []script{{`DELETE FROM a WHERE id = 1`}, {`SELECT count(*) FROM kids`}}},
		"a foreign key": {
			schema: `CREATE TABLE pets (b int REFERENCES b)`, scripts: []script{{`DELETE FROM b WHERE id = 2`}, {`INSERT INTO pets VALUES (2)`}},
		},
		"a partition": {
			schema:  `CREATE TABLE whole (n int) PARTITION BY LIST (n); CREATE TABLE "A part" PARTITION OF whole DEFAULT`,
			scripts: []script{{`INSERT INTO "A part" VALUES (1)`}, {`SELECT count(*) FROM whole`}},
		},
		"an operator": {
			schema:  function(`plus(x int)`, `int`, `RETURN x + peek()`) + `CREATE OPERATOR @@@ (RIGHTARG = int, FUNCTION = plus)`,
			scripts: []script{{`SELECT @@@ 1`}, {bumpB}},
		},
		"a sequence": {scripts: []script{{"BEGIN", `INSERT INTO log (n) VALUES (1)`, "COMMIT"}, {"BEGIN", `INSERT INTO log (n) VALUES (2)`, "COMMIT"}}},
		"an identity column": {
			schema:  `CREATE TABLE tickets (id int GENERATED ALWAYS AS IDENTITY)`,
			scripts: []script{{"BEGIN", `INSERT INTO tickets DEFAULT VALUES RETURNING id`, "ROLLBACK"}, {"BEGIN", `INSERT INTO tickets DEFAULT VALUES`, "ROLLBACK"}},
		},
		"a deferred trigger": {
			schema: function(`note()`, `trigger`, `INSERT INTO late VALUES (peek()); RETURN NULL`) +
				`CREATE CONSTRAINT TRIGGER note AFTER UPDATE ON a INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION note()`,
			scripts: []script{{"BEGIN", bumpA, "COMMIT"}, {bumpB}},
		},
		"a deferred key":          {scripts: []script{{"BEGIN", `INSERT INTO late VALUES (1)`, "COMMIT"}, {"BEGIN", `INSERT INTO late VALUES (1)`, "COMMIT"}}},
		"the first snapshot":      {scripts: []script{{repeatable, idle, `SELECT peek()`, "COMMIT"}, {bumpB}}},
		"a write of equal values": {scripts: []script{{repeatable, idle, bumpA, "COMMIT"}, {`UPDATE a SET n = n`}}},
		"write skew":              {scripts: []script{{isolated, `SELECT peek()`, bumpA, "COMMIT"}, {isolated, `SELECT n FROM total`, bumpB, "COMMIT"}}},
		"a predicate lock on a page": {scripts: []script{
			{isolated, `SET LOCAL enable_seqscan = off`, `SELECT n FROM a WHERE id = 7`, bumpB, "COMMIT"}, {isolated, `SELECT peek(); INSERT INTO a VALUES (8)`, "COMMIT"},
		}},
		"advisory locks": {scripts: []script{
			{"BEGIN", `SELECT pg_advisory_xact_lock(1)`, `SELECT pg_advisory_xact_lock(2)`, "COMMIT"},
			{"BEGIN", `SELECT pg_advisory_xact_lock(2)`, `SELECT pg_advisory_xact_lock(1)`, "COMMIT"},
		}},
		"a session's lock": {scripts: []script{{`SELECT pg_advisory_lock(1)`, `SELECT pg_advisory_unlock(1)`}, {`SELECT pg_try_advisory_xact_lock(1)`}}},
		"a session's setting": {scripts: []script{
			{`SELECT count(set_config('my.sum', peek()::text, false))`, `SELECT current_setting('my.sum')`}, {bumpB},
		}},
		"SKIP LOCKED": {scripts: []script{{"BEGIN", bumpA, "ROLLBACK"}, {`SELECT id FROM a ORDER BY id FOR UPDATE SKIP LOCKED`}}},
		"a caught NOWAIT": {
			schema:  function(`free()`, `bool`, `PERFORM FROM a FOR UPDATE NOWAIT; RETURN true; EXCEPTION WHEN lock_not_available THEN RETURN false`),
			scripts: []script{{"BEGIN", bumpA, "ROLLBACK"}, {`SELECT free()`}},
		},
		"a lock until a savepoint": {scripts: []script{
			{"BEGIN", "SAVEPOINT s", bumpA, "ROLLBACK TO s", "COMMIT"}, {`SELECT n FROM a WHERE id = 1 FOR UPDATE NOWAIT`},
		}},
		"a table lock": {scripts: []script{{"BEGIN", `LOCK a`, bumpB, "COMMIT"}, {`SELECT peek()`, bumpB, `SELECT n FROM total`}}},
		"the clock": {
			schema:  `CREATE TABLE stamps (at timestamptz DEFAULT now())`,
			scripts: []script{{`INSERT INTO stamps DEFAULT VALUES`}, {"BEGIN", idle, `SELECT count(*) FROM stamps WHERE at > now()`, "COMMIT"}},
		},
	} {
		t.Run(name, func(t *testing.T) {
			full, reduced := play{schema: world + c.schema, scripts: c.scripts}.compare(t)
			if notes := slices.Concat(full.Notes, reduced.Notes); len(full.seen) < 2 || notes != nil {
				t.Errorf("got %q, want several outcomes, and no note like %q", full.seen, notes)
			}
		})
	}
}

func TestNothingIsSkippedAfterSQLThatCannotBeTraced(t *testing.T) {
	for sql, why := range map[string]string{
		`DO $$BEGIN EXECUTE 'UPDATE ' || chr(98) || ' SET n = 1'; END$$`: "execute",
		`SELECT count(*) >= 0 FROM pg_locks`:                             "pg_locks",
		`PREPARE later AS SELECT`:                                        "PREPARE",
	} {
		full, reduced := play{schema: world, scripts: [][]string{{sql, `SELECT 0`}, {`SELECT 0`, `SELECT peek()`}}}.compare(t)
		if notes := strings.Join(reduced.Notes, "\n"); reduced.Schedules != full.Schedules || !strings.Contains(notes, "the effects of "+why) {
			t.Errorf("%s: ran %d schedules of %d, and noted %q", sql, reduced.Schedules, full.Schedules, notes)
		}
	}
}

func TestCountSchedules(t *testing.T) {
	testkit.Equal(t, "all", countSchedules([]int{3, 2, 1}, -1, maxSteps, 1000), 60)
	testkit.Equal(t, "with one interruption", countSchedules([]int{12, 11}, -1, 1, 1000), 23)
	testkit.Equal(t, "of too many", countSchedules([]int{40, 40, 40}, -1, maxSteps, 1000), 1001)
}
