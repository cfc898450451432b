package uowtest_test

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/testenv/pgserver"
	"github.com/pguow/pguow/internal/testenv/pgtest"
	"github.com/pguow/pguow/uowtest"
)

// wantFresh has one actor look and then change, in three schedules. It must see the same each time.
func wantFresh(t *testing.T, schema, look, want, change string, rebuilt bool) {
	t.Helper()
	var failures error
	explore := &transcript{TB: t}
	report := uowtest.Explore(explore, uowtest.Scenario{Schema: schema, Actors: cast{
		"a": func(ctx context.Context, pool *pgxpool.Pool) error {
			failures = errors.Join(failures, yields(look, want)(ctx, pool), execAll(ctx, pool, change))
			return nil
		},
		"b": oneByOne(`SELECT`),
	}})
	if failures != nil || !report.Complete || report.Schedules != 3 || strings.Contains(explore.logs, "built anew") != rebuilt {
		t.Errorf("got %v, %+v, %q, %q", failures, report, explore.errors, explore.logs)
	}
}

const guardedLedger = `
	CREATE TABLE ledger (n int); CREATE TABLE audit (n int); INSERT INTO ledger VALUES (1);
	CREATE FUNCTION audit() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO audit VALUES (NEW.n); RETURN NEW; END';
	CREATE FUNCTION refuse() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RAISE ''append only''; END';
	CREATE TRIGGER audit AFTER INSERT ON ledger FOR EACH ROW EXECUTE FUNCTION audit();
	CREATE TRIGGER refuse BEFORE DELETE OR TRUNCATE ON ledger EXECUTE FUNCTION refuse();
	ALTER TABLE ledger ENABLE ALWAYS TRIGGER refuse;`

func TestEachScheduleStartsFresh(t *testing.T) {
	const refilled, rebuilt = false, true
	for name, c := range map[string]struct {
		schema, look, want, change string
		rebuilt                    bool
	}{
		"rows, in their physical order": {threeRows, `SELECT string_agg(concat(ctid, id, n), '') FROM items`, "(0,1)10(0,2)20(0,3)30", bump(1), refilled},
		"a truncated table":             {threeRows, `SELECT count(*) FROM items`, "3", `TRUNCATE items`, refilled},
		"a table with no columns":       {`CREATE TABLE bare (); INSERT INTO bare SELECT`, `SELECT count(*) FROM bare`, "1", `DELETE FROM bare`, refilled},
		"sequences": {
			`CREATE SEQUENCE used; CREATE SEQUENCE "un%used" CACHE 10; SELECT nextval('used')`,
			`nextval('used') || ' ' || nextval('"un%used"')`, "2 1", `SELECT`, refilled,
		},
		"identity, generated and dropped columns": {
			`CREATE TABLE "Odd 'name\" (gone int, id int GENERATED ALWAYS AS IDENTITY, "order" int GENERATED ALWAYS AS (id * 2) STORED);
			ALTER TABLE "Odd 'name\" DROP gone; INSERT INTO "Odd 'name\" DEFAULT VALUES`,
			`SELECT sum("order") FROM "Odd 'name\"`, "2", `INSERT INTO "Odd 'name\" DEFAULT VALUES`, refilled,
		},
		"children of a written parent": {family, `SELECT count(*) + sum(n) FROM children, parents`, "4", touchParent(1), refilled},
		"a circle of deferred keys": {
			`CREATE TABLE hen (id int PRIMARY KEY, egg int, n int); CREATE TABLE egg (id int PRIMARY KEY, hen int REFERENCES hen);
			INSERT INTO hen VALUES (1, 1, 0); INSERT INTO egg VALUES (1, 1); ALTER TABLE hen ADD FOREIGN KEY (egg) REFERENCES egg INITIALLY DEFERRED`,
			`SELECT n FROM hen JOIN egg USING (id)`, "0", `UPDATE hen SET n = 1`, refilled,
		},
		"triggers": {
			guardedLedger, `(SELECT count(*) FROM ledger) || ' ' || (SELECT count(*) FROM audit) || (SELECT string_agg(tgenabled::text, '' ORDER BY tgname) FROM pg_trigger WHERE tgrelid = 'ledger'::regclass)`,
			"1 0OA", `INSERT INTO ledger VALUES (2)`, refilled,
		},
		"partitions": {
			threeRows + `CREATE TABLE parts (id int REFERENCES items) PARTITION BY LIST (id); CREATE TABLE one PARTITION OF parts FOR VALUES IN (1);
			CREATE TABLE rest PARTITION OF parts DEFAULT; INSERT INTO parts VALUES (1), (3)`,
			`SELECT sum(id) FROM parts`, "4", bump(1) + `; INSERT INTO parts VALUES (2)`, refilled,
		},
		"statistics": {threeRows + `ANALYZE items`, `SELECT reltuples FROM pg_class WHERE oid = 'items'::regclass`, "3", bump(1), refilled},
		"session state": {
			"", `concat(current_setting('lock_timeout'), to_regclass('scratch'), (SELECT count(*) FROM pg_locks WHERE locktype = 'advisory' AND pid = pg_backend_pid()))`,
			"00", `SET lock_timeout = '1h'; CREATE TEMP TABLE scratch (); SELECT pg_advisory_lock(7)`, refilled,
		},
		"a new column": {threeRows, `SELECT items FROM items WHERE id = 1`, "(1,0)", `ALTER TABLE items ADD extra int`, rebuilt},
		"a new index":  {threeRows, `to_regclass('by_n') IS NULL`, "true", `DO 'BEGIN CREATE INDEX by_n ON items (n); END'`, rebuilt},
		"a materialized view": {
			threeRows + `CREATE MATERIALIZED VIEW total AS SELECT sum(n) FROM items`, `TABLE total`, "0", bump(1) + `; REFRESH MATERIALIZED VIEW total`, rebuilt,
		},
		"a rule": {threeRows + `CREATE RULE ignored AS ON INSERT TO items DO INSTEAD NOTHING`, `SELECT count(*) FROM items`, "3", `DELETE FROM items`, rebuilt},
		"rows that break a constraint": {
			threeRows + `ALTER TABLE items ADD CHECK (id > 1) NOT VALID`, `SELECT count(*) FROM items`, "3", `DELETE FROM items`, rebuilt,
		},
	} {
		t.Run(name, func(t *testing.T) { wantFresh(t, c.schema, c.look, c.want, c.change, c.rebuilt) })
	}
}

func TestExploreNeedsNoPrivilegeAndKeepsToItsSchema(t *testing.T) {
	server := pgtest.Server(t, pgserver.Options{})
	admin := pgtest.Pool(t, server.DSN(), 1)
	if err := execAll(t.Context(), admin, `CREATE ROLE tenant LOGIN PASSWORD 'tenant'; GRANT CREATE ON DATABASE postgres TO tenant;
		CREATE TABLE precious AS SELECT 1; ALTER TABLE precious OWNER TO tenant; CREATE TABLE seen AS SELECT xmin::text AS version FROM precious`); err != nil {
		t.Fatal(err)
	}
	t.Setenv("TEST_DATABASE_URL", fmt.Sprintf("postgres://%s@%s/postgres", url.UserPassword("tenant", "tenant"), server.Addr()))

	wantKinds(t, opposites(), uowtest.Deadlock)
	wantFresh(t, guardedLedger, `SELECT count(*) FROM audit`, "0", `INSERT INTO ledger VALUES (2)`, false)
	untouched := yields(`SELECT precious.xmin::text = version AND NOT EXISTS (SELECT FROM pg_namespace WHERE nspname LIKE 'pguow%') FROM precious, seen`, "true")
	if err := untouched(t.Context(), admin); err != nil {
		t.Error(err)
	}
}

func TestExploreDoesNotWaitForTheDeadlockTimeout(t *testing.T) {
	for _, timeout := range []string{"1h", "1ms"} {
		t.Run(timeout, func(t *testing.T) {
			t.Setenv("TEST_DATABASE_URL", pgtest.Server(t, pgserver.Options{Settings: map[string]string{"deadlock_timeout": timeout}}).DSN())
			report := uowtest.Explore(t, opposites())
			if len(report.Findings) == 0 || report.Findings[0].Kind != uowtest.Deadlock {
				t.Errorf("got %+v", report)
			}
		})
	}
}

func TestExploreRefusesAPooler(t *testing.T) {
	t.Setenv("TEST_DATABASE_URL", pgtest.PgBouncer(t, pgtest.Server(t, pgserver.Options{}).DSN()))
	wantFailure(t, opposites(), "PgBouncer")
}
