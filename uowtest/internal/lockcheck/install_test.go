package lockcheck_test

import (
	"context"
	"fmt"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/testenv/pgserver"
	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/uow"
	"github.com/pguow/pguow/uowtest"
)

var forgetful = do(bump("b1"), bump("b2"))

func leftovers(t *testing.T, db *uow.DB) int {
	return kit.One[int](t, db.Pool(), `SELECT count(*) FROM (SELECT tgname FROM pg_trigger UNION ALL SELECT proname FROM pg_proc
		UNION ALL SELECT nspname FROM pg_namespace) AS names(name) WHERE name LIKE '%uow_check%'`)
}

func TestTablesThatComeLater(t *testing.T) {
	t.Parallel()
	db := uowtest.Open(t, "", quiet)
	unit := func(parts ...any) { t.Helper(); kit.OK(t, db.Do(t.Context(), declare(), do(parts...))) }
	r := check(t, db)
	// Nobody else can see these rows yet.
	unit(abc, b.ForShare(1), `UPDATE c SET n = 1`, `UPDATE b SET n = 1`, `CREATE VIEW v AS TABLE a`, table("v").ForShare(1))
	unit(forgetful)
	kit.Exec(t, db.Pool(), `CREATE TABLE d (id int PRIMARY KEY, n int) PARTITION BY HASH (id)`)
	unit(`SELECT`)
	kit.Exec(t, db.Pool(), `CREATE TABLE part PARTITION OF d FOR VALUES WITH (MODULUS 1, REMAINDER 0); INSERT INTO d VALUES (1), (2)`)
	unit(`UPDATE d SET n = 1`)
	kit.Exec(t, db.Pool(), `UPDATE a SET n = id; CREATE UNIQUE INDEX ON a (n)`)
	unit(a.ForNoKeyUpdate(1), `UPDATE a SET n = 9 WHERE id = 1`)
	kit.Exec(t, db.Pool(), `DROP SCHEMA public CASCADE; CREATE SCHEMA public;`+abc)
	unit(bump("c1"), bump("c2"))
	wantReports(t, r, "row of b", "row of d", weak, "row of c")
	kit.Equal(t, "what is left", leftovers(t, db), 0)
}

func TestMigrationsAreNotHindered(t *testing.T) {
	t.Parallel()
	db := uowtest.Open(t, abc, quiet)
	r := check(t, db)
	for _, sql := range []string{
		bump("b1") + `; ALTER TABLE b ALTER id TYPE int; ` + bump("b1"),
		`ALTER TABLE b DROP code; ` + bump("b1"),
		bump("c1") + `; TRUNCATE c; DROP TABLE c`,
		`ALTER TABLE a RENAME code TO label; ` + bump("a1"),
	} {
		kit.OK(t, db.Do(t.Context(), declare(), do(sql)))
	}
	kit.OK(t, db.Do(t.Context(), declare(a.ForNoKeyUpdate(1)), do(`UPDATE a SET label = 'new' WHERE id = 1`)))
	wantReports(t, r, weak)
}

// A BEFORE trigger would make the UPDATE take FOR UPDATE, and so wait for a child's insert, as an upsert does anyway.
func TestAnUpdateLocksNoMoreThanWithout(t *testing.T) {
	t.Parallel()
	dsn := uowtest.NewDatabase(t, abc+`CREATE TRIGGER early BEFORE UPDATE ON c FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger()`)
	db := open(t, dsn)
	check(t, db)
	keyShareAfter := func(table, sql string) (err error) {
		kit.OK(t, db.Do(t.Context(), declare(), do(sql, func(ctx context.Context, _ *uow.Tx) error {
			_, err = pgtest.Pool(t, dsn, 1).Exec(ctx, `SELECT FROM `+table+` FOR KEY SHARE NOWAIT`)
			return nil
		})))
		return err
	}
	keyShare := func(table string) error {
		return keyShareAfter(table, `UPDATE `+table+` SET code = code, n = n + 1 WHERE id = 1`)
	}
	kit.OK(t, keyShare("b"))
	kit.Code(t, keyShareAfter("b", `INSERT INTO b VALUES (1) ON CONFLICT (id) DO UPDATE SET code = b.code`), "55P03")
	kit.Code(t, keyShare("c"), "55P03")
	kit.Exec(t, db.Pool(), `DROP TRIGGER early ON c`)
	kit.OK(t, keyShare("c"))
}

type sqlTracer func(string)

func (see sqlTracer) TraceQueryStart(ctx context.Context, _ *pgx.Conn, data pgx.TraceQueryStartData) context.Context {
	see(data.SQL)
	return ctx
}
func (sqlTracer) TraceQueryEnd(context.Context, *pgx.Conn, pgx.TraceQueryEndData) {}

func TestThePoolKeepsItsNoticesAndTracer(t *testing.T) {
	t.Parallel()
	dsn := uowtest.NewDatabase(t, abc)
	var notices, traced []string
	listen := func(c *pgxpool.Config) {
		c.MaxConns = 1
		c.ConnConfig.OnNotice = func(_ *pgconn.PgConn, n *pgconn.Notice) { notices = append(notices, n.Message) }
		c.ConnConfig.Tracer = sqlTracer(func(sql string) { traced = append(traced, sql) })
	}
	checked, unchecked := open(t, dsn, listen), open(t, dsn, listen)
	r := check(t, checked)
	const hello = `DO $$ BEGIN RAISE NOTICE 'hello'; END $$`
	for _, db := range []*uow.DB{checked, unchecked} {
		notices, traced = nil, nil
		kit.OK(t, db.Do(t.Context(), declare(), do(bump("b1"), bump("b2"), hello)))
		kit.Exec(t, db.Pool(), `UPDATE c SET n = 1`)
		kit.Equal(t, "notices", notices, []string{"hello"})
		kit.Equal(t, "traced", traced, []string{bump("b1"), bump("b2"), hello, `UPDATE c SET n = 1`})
	}
	wantReports(t, r, sameTable)
	kit.OK(t, checked.Do(t.Context(), declare(), do(bump("c1"), bump("c2"))))
	wantReports(t, r, sameTable)
}

func TestOrdinaryRoles(t *testing.T) {
	t.Parallel()
	server := pgtest.Server(t, pgserver.Options{})
	admin := pgtest.Pool(t, server.DSN(), 1)
	owner := open(t, pgtest.NewRole(t, server, abc+`ALTER DEFAULT PRIVILEGES REVOKE EXECUTE ON FUNCTIONS FROM PUBLIC`))
	guest := open(t, pgtest.NewRole(t, server, ""))
	name := func(db *uow.DB) string { return db.Pool().Config().ConnConfig.User }
	asGuest := func(locks ...any) error {
		return owner.Do(t.Context(), uow.Options{Settings: map[string]string{"role": name(guest), "search_path": name(owner)}}, do(locks...))
	}
	kit.Exec(t, admin, fmt.Sprintf(`GRANT %[2]s TO %[1]s; GRANT USAGE ON SCHEMA %[1]s TO %[2]s;
		GRANT SELECT, UPDATE ON %[1]s.b TO %[2]s; GRANT SELECT (id, n), UPDATE (n) ON %[1]s.c TO %[2]s;
		ALTER TABLE %[1]s.b ENABLE ROW LEVEL SECURITY; CREATE POLICY few ON %[1]s.b USING (id < 3)`, name(owner), name(guest)))

	t.Run("the owner", func(t *testing.T) {
		r := check(t, owner)
		kit.OK(t, owner.Do(t.Context(), declare(), forgetful))
		wantReports(t, r, sameTable)
		kit.Equal(t, "what is left", leftovers(t, owner), 0)
	})
	t.Run("a lesser role from Settings", func(t *testing.T) {
		r := check(t, owner)
		kit.OK(t, asGuest(b.ForNoKeyUpdate(1, 2), c.ForNoKeyUpdate(1, 2), `UPDATE b SET n = 1`, bump("c2"), bump("c1")))
		kit.OK(t, asGuest(forgetful))
		wantReports(t, r, sameTable)
	})
	t.Run("a role that may create no trigger", func(t *testing.T) {
		wantReports(t, check(t, guest), "could watch no table…connect as the owner, or GRANT TRIGGER")
	})
	t.Run("a role that may create some", func(t *testing.T) {
		kit.Exec(t, admin, fmt.Sprintf(`GRANT TRIGGER ON %s.b TO %s`, name(owner), name(guest)))
		r := check(t, guest)
		kit.OK(t, guest.Do(t.Context(), uow.Options{Settings: map[string]string{"search_path": name(owner)}}, forgetful))
		wantReports(t, r, "changes a row of "+name(owner)+".b")
		wantLog(t, r, "changes to "+name(owner)+".c are not seen")
		kit.Equal(t, "what is left", leftovers(t, guest), 0)
	})
	t.Run("a role with no schema", func(t *testing.T) {
		kit.Exec(t, admin, `DROP SCHEMA `+name(guest))
		wantReports(t, check(t, guest), "GRANT it CREATE")
	})
	t.Run("a schema in place of a database", func(t *testing.T) {
		kit.Exec(t, admin, `GRANT CREATE ON DATABASE postgres TO `+name(owner))
		var dbs [2]*uow.DB
		for i := range dbs {
			dsn, drop, err := pgserver.CreateDatabase(t.Context(), owner.Pool().Config().ConnString())
			kit.OK(t, err)
			t.Cleanup(func() { kit.OK(t, drop()) })
			dbs[i] = open(t, dsn)
			kit.Exec(t, dbs[i].Pool(), abc)
		}
		r := check(t, dbs[0])
		kit.OK(t, dbs[0].Do(t.Context(), declare(), forgetful))
		kit.Equal(t, "watched tables", kit.One[int](t, admin, `SELECT count(DISTINCT tgrelid) FROM pg_trigger`), 3)
		wantReports(t, r, sameTable)
	})
}

func TestParallelTestsGetTheirOwnReports(t *testing.T) {
	t.Parallel()
	dsn := uowtest.NewDatabase(t, abc)
	shared := open(t, dsn)
	for name, pool := range map[string]func() *uow.DB{"one pool": func() *uow.DB { return shared }, "a pool each": func() *uow.DB { return open(t, dsn) }} {
		t.Run(name, func(t *testing.T) {
			joined, done := kit.Barrier(3), kit.Barrier(3)
			var tests sync.WaitGroup
			for _, table := range []string{"a", "b", "c"} {
				tests.Go(func() {
					t.Run(table, func(t *testing.T) {
						db := pool()
						r, ctx := check(t, db), t.Context()
						if table == "b" {
							ctx = context.Background() // known by its goroutine
						}
						unit := func() error { return db.Do(ctx, declare(), do(`UPDATE `+table+` SET n = 1`)) }
						if table == "c" {
							unit = kit.Go(unit) // known by its context
						}
						joined()
						err := unit()
						done()
						kit.OK(t, err)
						wantReports(t, r, "changes a row of "+table)
					})
				})
			}
			tests.Wait()
			kit.Equal(t, "what is left", leftovers(t, shared), 0)
		})
	}
}

func TestALockedTableIsWatchedOnceItIsFree(t *testing.T) {
	t.Parallel()
	dsn := uowtest.NewDatabase(t, abc)
	db, release := open(t, dsn), kit.Hold(t, dsn, bump("b3"))
	r := check(t, db)
	kit.OK(t, db.Do(t.Context(), declare(), forgetful))
	release()
	kit.OK(t, db.Do(t.Context(), declare(), do(remove("b1"), remove("b2"))))
	kit.Hold(t, dsn, bump("b3"))
	wantReports(t, r, "ForUpdate")
	wantLog(t, r, "changes to b are not seen: another transaction kept the table locked", "To remove them: DROP SCHEMA")
}

func TestItOutlivesItsConnection(t *testing.T) {
	t.Parallel()
	db := open(t, uowtest.NewDatabase(t, ""), func(c *pgxpool.Config) { c.MaxConns = 1 })
	r := check(t, db)
	kit.Exec(t, db.Pool(), abc+`SELECT pg_terminate_backend(pid, 60000) FROM pg_stat_activity
		WHERE datname = current_database() AND backend_type = 'client backend' AND pid <> pg_backend_pid()`)
	kit.OK(t, db.Do(t.Context(), declare(), forgetful))
	wantReports(t, r, sameTable)
}

func TestATableWithNoKeyIsNamed(t *testing.T) {
	t.Parallel()
	db := uowtest.Open(t, `CREATE TABLE log AS SELECT 1 AS n`, quiet)
	r := check(t, db)
	kit.OK(t, db.Do(t.Context(), declare(), do(`DELETE FROM log`)))
	wantReports(t, r)
	wantLog(t, r, "log has no key")
}

func TestGeneratedColumns(t *testing.T) {
	t.Parallel()
	db := uowtest.Open(t, abc, quiet)
	kind := kit.One[string](t, db.Pool(), `SELECT CASE WHEN current_setting('server_version_num')::int < 180000 THEN 'STORED' ELSE 'VIRTUAL' END`)
	kit.Exec(t, db.Pool(), `ALTER TABLE b ADD twice int GENERATED ALWAYS AS (2 * n) `+kind+`;
		CREATE TRIGGER early BEFORE UPDATE ON b FOR EACH ROW EXECUTE FUNCTION suppress_redundant_updates_trigger()`)
	r := check(t, db)
	kit.OK(t, db.Do(t.Context(), declare(b.ForNoKeyUpdate(1)), do(`UPDATE b SET code = 'x' WHERE id = 1`, `ALTER TABLE b DROP twice`)))
	wantReports(t, r, weak)
}
