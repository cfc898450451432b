package pgserver_test

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/testenv/pgserver"
	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
)

func connect(t *testing.T, dsn string) *pgx.Conn {
	t.Helper()
	cfg, err := pgserver.ParseDSN(dsn)
	must(t, err)
	conn, err := pgx.ConnectConfig(t.Context(), cfg)
	must(t, err)
	t.Cleanup(func() { _ = conn.PgConn().Conn().Close() })
	return conn
}

func runScript(t *testing.T, dsn, script string) error {
	t.Helper()
	conn := connect(t, dsn)
	defer conn.Close(t.Context())
	return pgserver.RunScript(t.Context(), conn.PgConn(), script)
}

// emptier returns a function that gives a connection on a schema which it has emptied: quicker than a database each.
func emptier(t *testing.T) func(*testing.T) *pgx.Conn {
	dsn := pgtest.NewDatabase(t, "")
	schema := value[string](t, dsn, `SELECT current_schema()::text`)
	return func(t *testing.T) *pgx.Conn {
		conn := connect(t, dsn)
		_, err := conn.Exec(t.Context(), "DROP SCHEMA "+schema+" CASCADE; CREATE SCHEMA "+schema)
		must(t, err)
		return conn
	}
}

// Each script leaves its result in the table t.
const result = `SELECT coalesce(string_agg(v::text, ' ' ORDER BY v), '') FROM t`

func TestScriptsThatOnlyPsqlCouldRun(t *testing.T) {
	empty := emptier(t)
	for name, c := range map[string]struct{ script, want string }{
		"index built concurrently": {`CREATE TABLE t (v serial); INSERT INTO t DEFAULT VALUES;
			CREATE INDEX CONCURRENTLY ON t (v); INSERT INTO t DEFAULT VALUES; VACUUM t`, "1 2"},
		"new enum value": {`CREATE TYPE mood AS ENUM ('sad'); COMMIT; ALTER TYPE mood ADD VALUE 'glad';
			CREATE TABLE t (v mood DEFAULT 'glad'); INSERT INTO t DEFAULT VALUES`, "glad"},
		"new enum value, then a transaction": {`CREATE TYPE mood AS ENUM (); CREATE TABLE t (v mood); END; ALTER TYPE mood ADD VALUE 'glad';
			BEGIN ISOLATION LEVEL SERIALIZABLE; INSERT INTO t VALUES ('glad'); COMMIT`, "glad"},
		"ALTER after deferred checks": {`CREATE TABLE t (v int PRIMARY KEY, up int REFERENCES t INITIALLY DEFERRED);
			INSERT INTO t VALUES (1, 1); ALTER TABLE t ADD note text`, "1"},
		"block that commits": {`CREATE TABLE t (v serial); DO $$ BEGIN INSERT INTO t DEFAULT VALUES; COMMIT; END $$`, "1"},
		"procedure that commits": {`CREATE TABLE t (v serial);
			CREATE PROCEDURE p() LANGUAGE plpgsql AS $$ BEGIN INSERT INTO t DEFAULT VALUES; COMMIT; END $$; CALL p()`, "1"},
		"rollback of a part": {`CREATE TABLE t (v int); BEGIN; INSERT INTO t VALUES (1); ROLLBACK;
			BEGIN; INSERT INTO t VALUES (2); SAVEPOINT s; INSERT INTO t VALUES (3); ROLLBACK TO s; COMMIT; INSERT INTO t VALUES (4)`, "2 4"},
		"rows inline": {"CREATE TABLE t (v text);\nCOPY t FROM stdin;\nit's; a\\tb\n-- c\n\\.\n" +
			"COPY t FROM STDIN (FORMAT csv); INSERT INTO t SELECT count(*) FROM t;\r\n\"d,\"\r\n\\.\r\nCOPY t FROM stdin;\ne", "-- c 3 d, e it's; a\tb"},
		"old-style strings": {`SET standard_conforming_strings = off; CREATE TABLE t AS SELECT 'a\';b'::text AS v`, "a';b"},
		"byte order mark":   {"\ufeffCREATE TABLE t AS SELECT 1 AS v", "1"},
	} {
		t.Run(name, func(t *testing.T) {
			conn := empty(t)
			must(t, pgserver.RunScript(t.Context(), conn.PgConn(), c.script))
			kit.Equal(t, "rows", kit.One[string](t, conn, strings.Replace(result, "BY v", `BY v::text COLLATE "C"`, 1)), c.want)

			if !strings.Contains(c.script, "COPY") { // which would wait for rows
				_, err := empty(t).Exec(t.Context(), c.script)
				if err == nil {
					t.Error("it also runs as one message, so it shows nothing")
				}
			}
		})
	}
}

func TestScriptsMeanWhatTheyDoAsOneMessage(t *testing.T) {
	empty := emptier(t)
	for name, script := range map[string]string{
		"deferred keys": `CREATE TABLE t (v int PRIMARY KEY, other int REFERENCES t INITIALLY DEFERRED);
			INSERT INTO t VALUES (1, 2); INSERT INTO t VALUES (2, 1)`,
		"SET CONSTRAINTS": `CREATE TABLE t (v int PRIMARY KEY, other int REFERENCES t DEFERRABLE);
			SET CONSTRAINTS ALL DEFERRED; INSERT INTO t VALUES (1, 2); INSERT INTO t VALUES (2, 1)`,
		"after a COMMIT too": `BEGIN; CREATE TABLE t (v int PRIMARY KEY, other int REFERENCES t INITIALLY DEFERRED); COMMIT;
			INSERT INTO t VALUES (1, 2); INSERT INTO t VALUES (2, 1)`,
		"keys across a BEGIN": `CREATE TABLE t (v int PRIMARY KEY, other int REFERENCES t INITIALLY DEFERRED);
			INSERT INTO t VALUES (1, 2); BEGIN; INSERT INTO t VALUES (2, 1); COMMIT`,
		"a setting across a BEGIN": `SET LOCAL app.a = 'a'; BEGIN; CREATE TABLE t AS SELECT current_setting('app.a') AS v; COMMIT; INSERT INTO t VALUES ('b')`,
		"local settings":           `SET LOCAL app.a = 'a'; SELECT set_config('app.b', 'b', true); CREATE TABLE t AS SELECT current_setting('app.a') || current_setting('app.b') AS v`,
		"SET TRANSACTION":          `SET TRANSACTION ISOLATION LEVEL SERIALIZABLE; CREATE TABLE t AS SELECT current_setting('transaction_isolation') AS v`,
		"temporary table":          `CREATE TEMP TABLE seed ON COMMIT DROP AS SELECT 1 AS v; LOCK seed; CREATE TABLE t AS TABLE seed`,
		"one now()":                `CREATE TEMP TABLE at AS SELECT now(); CREATE TABLE t AS SELECT now = now() AS v FROM at`,
		"procedure": `CREATE TABLE t (v text); SET LOCAL app.a = 'a';
			CREATE PROCEDURE p() LANGUAGE sql BEGIN ATOMIC INSERT INTO t VALUES (current_setting('app.a')); END; CALL p()`,
		"goose's Up half":  "-- +goose Up\nCREATE TABLE t (v text);\n-- +goose Down\n\n-- +goose Up\nINSERT INTO t VALUES ('\n-- +goose Down\n');\nSELECT;\n-- +goose Down\n",
		"rows to the user": `CREATE TABLE t AS SELECT 1 AS v; COPY t TO stdout; TABLE t`,
		"semicolons": `CREATE TABLE t (v text); CREATE TABLE "a;b" (begin int, atomic int); /* ; /* ; */ ; */ -- ;
			CREATE RULE r AS ON INSERT TO "a;b" DO INSTEAD (INSERT INTO t VALUES (';'); INSERT INTO t VALUES (E'\';'
				'\';'));
			CREATE OR REPLACE FUNCTION f() RETURNS text BEGIN ATOMIC SELECT 1 AS end; SELECT CASE WHEN true THEN $a$;$$;$a$ END; END;
			CREATE VIEW w AS SELECT begin atomic FROM "a;b"; INSERT INTO "a;b" VALUES (1);; INSERT INTO t VALUES (f()), ('\')`,
	} {
		t.Run(name, func(t *testing.T) {
			whole := empty(t)
			_, err := whole.Exec(t.Context(), script)
			must(t, err)
			want := kit.One[string](t, whole, result)

			conn := empty(t)
			must(t, pgserver.RunScript(t.Context(), conn.PgConn(), script))
			kit.Equal(t, "rows", kit.One[string](t, conn, result), want)
		})
	}
}

func TestRunScriptExplainsFailures(t *testing.T) {
	empty := emptier(t)
	const table = "CREATE TABLE t (v int PRIMARY KEY, up int REFERENCES t INITIALLY DEFERRED);\n"
	for script, want := range map[string][]string{
		"SELECT 'ééééééé';\n\nSELEC 1;\n\nSELECT 2":                                          {"line 3:", "42601"},
		"SELECT 1;\nSELECT 'éééé',\nx,\n1":                                                   {"line 3:", "42703"},
		"VACUUM pg_am;\nSELECT 'éééé',\nx,\n1":                                               {"line 3:", "42703"},
		table + "-- twice\nINSERT INTO t\nVALUES (1), (1)":                                   {"line 3:", "23505"},
		table + "INSERT INTO t VALUES (1, 2);\nSELECT":                                       {"lines 1 to 3", "23503"},
		table + "BEGIN;\nCREATE INDEX CONCURRENTLY ON t (v);END":                             {"line 3:", "25001"},
		table + "COPY t (v) FROM stdin;\n1\nx\n\\.":                                          {"line 2:", "22P02", "COPY t, line 2"},
		table + "COPY t (v) FROM stdin;\n1\n\\.\nSELEC":                                      {"line 5:"},
		table + "ALTER TABLE t OWNER TO nobody_at_all":                                       {"line 2:", "42704"},
		"SELECT 1;\nSELECT 'open;\nSELECT 2":                                                 {"line 2:", "unterminated"},
		"SELECT 1;\n/* open;\nSELECT 2":                                                      {"line 2:", "unterminated"},
		"BEGIN; SELECT 1":                                                                    {"leaves a transaction open"},
		"SELECT '\x00'":                                                                      {"NUL"},
		"SELECT 1;\n\\connect password=secret\nSELECT 2":                                     {`line 2: \connect is a command of psql`, "Setup"},
		"SELECT 1\n\\gexec":                                                                  {`line 2: \gexec is`},
		"-- +goose Up\n" + table + "-- +goose Down\n-- +goose StatementBegin\nDROP TABLE t;": {"line 5:", "-- +goose Down", "Setup"},
		table + "-- migrate:down\nDROP TABLE t;":                                             {"line 3:", "Setup"},
	} {
		t.Run(want[len(want)-1], func(t *testing.T) {
			err := pgserver.RunScript(t.Context(), empty(t).PgConn(), script)
			kit.Says(t, err, want...)
			if strings.Contains(fmt.Sprint(err), "secret") {
				t.Errorf("the password is in %v", err)
			}
		})
	}
}

func TestADumpIsRestoredAsPsqlRestoresIt(t *testing.T) {
	bin, err := pgserver.BinDir(t.Context())
	must(t, err)
	pgDump, psql := pgtest.Need(t, filepath.Join(bin, "pg_dump")), pgtest.Need(t, filepath.Join(bin, "psql"))
	s := pgtest.Server(t, pgserver.Options{})
	create := func(serverDSN string) string {
		dsn, _, err := pgserver.Build(t.Context(), serverDSN, nil) // goes with the server
		must(t, err)
		return dsn
	}
	dump := func(dsn string, options ...string) string {
		out, err := exec.Command(pgDump, append(options, dsn)...).Output()
		must(t, err)
		return string(out)
	}
	randomKey := regexp.MustCompile(`(?m)^\\(un)?restrict .*`)
	contents := func(dsn string) string { return randomKey.ReplaceAllString(dump(dsn, "--no-owner", "--no-acl"), "") }

	const file = "testdata/shop.sql"
	must(t, run(t, s.DSN(), `CREATE ROLE shop_owner; CREATE ROLE shop_reader`))
	byPsql, byUs := create(s.DSN()), create(s.DSN())
	must(t, exec.Command(psql, "-X", "-v", "ON_ERROR_STOP=1", "-f", file, byPsql).Run())
	script, err := os.ReadFile(file)
	must(t, err)
	must(t, runScript(t, byUs, string(script)))
	want, schemaOnly, withRows := contents(byPsql), dump(byPsql, "--schema-only"), dump(byPsql)
	kit.Equal(t, "what the file made", contents(byUs), want)

	t.Run("with rows, by a role that may not give tables away", func(t *testing.T) {
		dsn := create(login(t, s, "CREATEDB"))
		must(t, runScript(t, dsn, withRows))
		kit.Equal(t, "the copy", contents(dsn), want)
	})
	t.Run("where its roles are unknown, with seeds after it", func(t *testing.T) {
		dsn := create(s.DSN())
		must(t, runScript(t, dsn, strings.ReplaceAll(schemaOnly, " shop_", " absent_")+"INSERT INTO customers (email) VALUES ('A@b');"))
		kit.Equal(t, "customers", value[int](t, dsn, `SELECT count(*) FROM customers WHERE email = 'a@B'`), 1)
	})
	t.Run("of one schema, from a newer pg_dump", func(t *testing.T) {
		must(t, runScript(t, byUs, "-- PostgreSQL database dump\n\\restrict key\nSET transaction_timeout = 0;\nCREATE SCHEMA public;\n\\unrestrict key\n"))
	})
	t.Run("but not into the user's own database", func(t *testing.T) {
		kit.Says(t, runScript(t, create(login(t, s, "")), schemaOnly), "pg_dump", "CREATEDB")
	})
}
