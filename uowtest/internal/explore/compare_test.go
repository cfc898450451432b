package explore

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/testenv/pgtest"
	"github.com/pguow/pguow/internal/testenv/testkit"
)

var (
	firstSeed = flag.Int("explore.from", 5, "the seed of the first random scenario")
	seeds     = flag.Int("explore.seeds", 4, "how many random scenarios to compare with the full search")
)

const world = `
	CREATE TABLE a (id int PRIMARY KEY, n int NOT NULL DEFAULT 0);
	CREATE TABLE b (id int PRIMARY KEY, n int NOT NULL DEFAULT 0);
	CREATE TABLE kids (id int PRIMARY KEY, a int REFERENCES a ON DELETE CASCADE);
	CREATE TABLE log (id serial, n int);
	CREATE TABLE late (n int UNIQUE INITIALLY DEFERRED);
	CREATE VIEW total AS SELECT sum(n) AS n FROM a;
	CREATE FUNCTION peek() RETURNS bigint LANGUAGE sql AS 'SELECT sum(n) FROM b';
	CREATE FUNCTION tally() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN UPDATE b SET n = n + 1 WHERE id = NEW.a; RETURN NEW; END';
	CREATE TRIGGER tally AFTER INSERT ON kids FOR EACH ROW EXECUTE FUNCTION tally();
	INSERT INTO a VALUES (1), (2); INSERT INTO b VALUES (1), (2); INSERT INTO kids VALUES (1, 1);`

const worldData = `SELECT concat_ws(' | ', (SELECT array_agg(t ORDER BY t) FROM a t), (SELECT array_agg(t ORDER BY t) FROM b t),
	(SELECT array_agg(t ORDER BY t) FROM kids t), (SELECT array_agg(t ORDER BY t) FROM log t), (SELECT array_agg(t ORDER BY t) FROM late t))`

// play is a scenario of scripts. In a statement, LAST is the number that its actor read last.
type play struct {
	schema        string
	scripts       [][]string
	interruptions int
}

// outcomes is all that a search has shown: each finding's cause, and each end with all the answers that led to it.
type outcomes struct {
	Result
	seen []string
}

func (p play) search(t *testing.T, how strategy) outcomes {
	t.Helper()
	seen, answers := map[string]bool{}, make([]string, len(p.scripts))
	s := Scenario{Schema: p.schema, Actors: map[string]Func{}, Interruptions: p.interruptions, Timeout: 10 * defaultTimeout}
	for i, script := range p.scripts {
		s.Actors[fmt.Sprint("actor ", i)] = func(ctx context.Context, pool *pgxpool.Pool) error {
			return pool.AcquireFunc(ctx, func(c *pgxpool.Conn) (err error) {
				answers[i], err = perform(ctx, c.Conn(), script)
				return err
			})
		}
	}
	s.Check = func(ctx context.Context, pool *pgxpool.Pool) error {
		var data string
		err := pool.QueryRow(ctx, worldData).Scan(&data)
		seen[fmt.Sprintf("%q %s", answers, data)] = true
		return err
	}
	x := newSearch(pgtest.ServerDSN(t), s)
	x.strategy = how
	result, err := x.run(t.Context())
	testkit.OK(t, err)
	for _, mv := range x.model.doubts {
		t.Errorf("%q: the model mistook the answers to %s", p.scripts, renderStep(x.names, mv.step))
	}
	for _, f := range result.Findings {
		seen[fmt.Sprint(f.Kind, f.problem.cause)] = true
	}
	return outcomes{result, slices.Sorted(maps.Keys(seen))}
}

// perform goes on after an error, as the server lets it, and returns what it was told.
func perform(ctx context.Context, conn *pgx.Conn, script []string) (answers string, err error) {
	last := "0"
	for _, sql := range script {
		results, err := conn.PgConn().Exec(ctx, strings.ReplaceAll(sql, "LAST", last)).ReadAll()
		if pgErr, ok := errors.AsType[*pgconn.PgError](err); ok && !strings.HasPrefix(pgErr.Code, "42") {
			answers += pgErr.Code + "; "
			continue
		} else if err != nil {
			return "", err
		}
		for _, r := range results {
			answers += fmt.Sprintf("%s %s; ", r.CommandTag, r.Rows)
			if len(r.Rows) > 0 && len(r.Rows[0]) > 0 && len(r.Rows[0][0]) > 0 {
				last = string(r.Rows[0][0])
			}
		}
	}
	return answers, nil
}

// compare wants the search that skips to show just what the full one does.
func (p play) compare(t *testing.T) (full, reduced outcomes) {
	t.Helper()
	full, reduced = p.search(t, skipNone), p.search(t, skipEarly)
	t.Logf("%d schedules of %d, %d outcomes, %d findings %s", reduced.Schedules, full.Schedules, len(full.seen), len(full.Findings), reduced.Notes)
	if full.CutShort != "" || reduced.CutShort != "" || !slices.Equal(full.seen, reduced.seen) {
		only := func(these, not outcomes) string {
			return strings.Join(slices.DeleteFunc(slices.Clone(these.seen), func(s string) bool { return slices.Contains(not.seen, s) }), "\n")
		}
		t.Errorf("%q\nonly in the full search (%s):\n%s\nonly in the other (%s):\n%s", p.scripts, full.CutShort, only(full, reduced), reduced.CutShort, only(reduced, full))
	}
	return full, reduced
}

// statements have TABLE for a or b, and KEY for 1 or 2.
var statements = []string{
	`SELECT n FROM TABLE WHERE id = KEY`,
	`SELECT n FROM TABLE WHERE id = KEY`,
	`SELECT sum(n) FROM TABLE`,
	`SELECT n FROM total`,
	`SELECT peek()`,
	`SELECT count(*) FROM kids`,
	`SELECT n FROM TABLE WHERE id = KEY FOR UPDATE`,
	`SELECT n FROM TABLE WHERE id = KEY FOR SHARE`,
	`SELECT n FROM TABLE WHERE id = KEY FOR UPDATE NOWAIT`,
	`SELECT id FROM TABLE ORDER BY id LIMIT 1 FOR UPDATE SKIP LOCKED`,
	`UPDATE TABLE SET n = n + 1 WHERE id = KEY`,
	`UPDATE TABLE SET n = n + 1 WHERE id = KEY`,
	`UPDATE TABLE SET n = LAST + 10 WHERE id = KEY`,
	`UPDATE TABLE SET n = LAST + 10 WHERE id = KEY`,
	`UPDATE TABLE SET n = n WHERE id = KEY`,
	`UPDATE a SET n = peek() WHERE id = KEY`,
	`DELETE FROM TABLE WHERE id = KEY`,
	`INSERT INTO TABLE VALUES (KEY + 1, LAST)`,
	`INSERT INTO TABLE VALUES (KEY + 1, LAST) ON CONFLICT DO NOTHING`,
	`INSERT INTO kids VALUES (KEY + 1, KEY)`,
	`INSERT INTO log (n) VALUES (LAST + KEY)`,
	`INSERT INTO late VALUES (KEY)`,
	`SELECT pg_advisory_xact_lock(KEY)`,
	`SELECT pg_try_advisory_xact_lock(KEY)::int`,
}

// lockingStatements often deadlock.
var lockingStatements = []string{
	`UPDATE a SET n = n + 1 WHERE id = KEY`,
	`UPDATE a SET n = LAST + 10 WHERE id = KEY`,
	`SELECT n FROM a WHERE id = KEY FOR UPDATE`,
	`SELECT n FROM a WHERE id = KEY FOR SHARE`,
	`DELETE FROM a WHERE id = KEY`,
	`INSERT INTO kids VALUES (KEY + 1, KEY)`,
}

// randomPlay has two actors of four or five steps, or three of two or three.
func randomPlay(seed int) play {
	random := rand.New(rand.NewPCG(uint64(seed), 0))
	one := func(of ...string) string { return of[random.IntN(len(of))] }
	choice, contended := statements, seed%2 == 0
	if contended {
		choice = lockingStatements
	}
	statement := func() string {
		return strings.NewReplacer("TABLE", one("a", "a", "b"), "KEY", one("1", "2")).Replace(one(choice...))
	}
	levels := []string{"READ COMMITTED", "REPEATABLE READ", "SERIALIZABLE"}
	usual := levels[seed%len(levels)]
	p := play{schema: world, interruptions: []int{0, 0, 0, 1, 2}[random.IntN(5)]}
	lengths := [][]int{{4, 4}, {4, 4}, {5, 4}, {3, 2, 2}, {3, 3, 2}}[random.IntN(5)]
	for actor, left := range lengths {
		var script []string
		for left > 0 {
			// Statements that commit at once could wake together, in an order that only the server decides.
			if left == 1 || !contended && random.IntN(5) == 0 && (actor == 0 || len(lengths) == 2) {
				script, left = append(script, statement()), left-1
				continue
			}
			length := max(2, left-random.IntN(2)*random.IntN(3))
			if contended {
				length = left
			}
			script = append(script, "BEGIN ISOLATION LEVEL "+one(usual, usual, usual, one(levels...)))
			for range length - 1 {
				if script = append(script, statement()); random.IntN(12) == 0 {
					script = slices.Insert(script, len(script)-1, "SAVEPOINT s")
					script = append(script, "ROLLBACK TO s")
				}
			}
			script, left = append(script, one("COMMIT", "COMMIT", "COMMIT", "COMMIT", "COMMIT", "ROLLBACK")), left-length
		}
		p.scripts = append(p.scripts, script)
	}
	return p
}

func TestSkippingLosesNothingInRandomScenarios(t *testing.T) {
	all, run := 0, 0
	for seed := *firstSeed; seed < *firstSeed+*seeds; seed++ {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			p := randomPlay(seed)
			full, reduced := p.compare(t)
			for _, note := range slices.Concat(full.Notes, reduced.Notes) {
				// Of two that share a row, a third waits first for the one with the older transaction id. That ends the skipping.
				if len(p.scripts) == 2 || !strings.Contains(note, "waits for") {
					t.Errorf("%q: %s", p.scripts, note)
				}
			}
			all, run = all+full.Schedules, run+reduced.Schedules
		})
	}
	if t.Logf("%d schedules of %d", run, all); run >= all {
		t.Error("nothing was skipped")
	}
}
