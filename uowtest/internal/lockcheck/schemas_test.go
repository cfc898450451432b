package lockcheck_test

import (
	"context"
	"testing"
	"time"

	"github.com/google/uuid"

	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/uow"
)

func TestKeysAndLookups(t *testing.T) {
	type shelf struct {
		Warehouse string
		Product   int
	}
	const one, two = "aaaaaaaa-0000-0000-0000-000000000001", "aaaaaaaa-0000-0000-0000-000000000002"
	var (
		stock   = lockorder.NewTable[shelf]("stock", "warehouse", "product")
		tokens  = lockorder.NewTable[uuid.UUID]("tokens", "id")
		spelled = lockorder.NewTable[string]("tokens", "id")
		days    = lockorder.NewTable[time.Time]("days", "day")
		odd     = lockorder.NewTable[string](`O'dd "one`, `k\e'y %`)
		byCode  = lockorder.By[string](b, "code")
		byN     = lockorder.By[int](b, "n")
		many    = make([]int64, 40)
	)
	for i := range many {
		many[i] = int64(i + 1)
	}
	runCases(t, abc+`
		CREATE TABLE stock (warehouse text, product int, n int, PRIMARY KEY (warehouse, product));
		CREATE TABLE tokens (id uuid PRIMARY KEY, n int);
		CREATE TABLE days (day timestamptz UNIQUE, n int, raw json DEFAULT '"\u0000"', twice int GENERATED ALWAYS AS (2 * n) STORED);
		CREATE TABLE "O'dd ""one" ("k\e'y %" text PRIMARY KEY, n int);
		CREATE TABLE loose (id int PRIMARY KEY, partial int, lowered text, carried int);
		CREATE UNIQUE INDEX ON loose (partial) WHERE partial > 0;
		CREATE UNIQUE INDEX ON loose (lower(lowered));
		CREATE UNIQUE INDEX ON loose (id) INCLUDE (carried);
		CREATE TABLE log (n int);
		CREATE VIEW some_b AS SELECT * FROM b WHERE id < 3;
		INSERT INTO stock VALUES ('north', 7), ('south', 7);
		INSERT INTO tokens VALUES ('`+one+`'), ('`+two+`');
		INSERT INTO days VALUES ('2026-01-01 00:00+00'), ('2026-01-02 00:00+00');
		INSERT INTO "O'dd ""one" VALUES ('x');
		INSERT INTO loose VALUES (1);
		INSERT INTO log VALUES (1), (2)`, refill, []unitCase{
		{"composite", declare(stock.ForNoKeyUpdate(shelf{"north", 7}, shelf{"south", 7})), do(`UPDATE stock SET n = 1`), ""},
		{"composite, one forgotten", declare(stock.ForNoKeyUpdate(shelf{"north", 7})), do(`UPDATE stock SET n = 1`), `("stock", "warehouse", "product")`},
		{"UUID", declare(tokens.ForNoKeyUpdate(uuid.MustParse(one), uuid.MustParse(two))), do(`UPDATE tokens SET n = 1`), ""},
		{"UUID in another spelling", declare(spelled.ForNoKeyUpdate("AAAAAAAA000000000000000000000001", two)), do(`UPDATE tokens SET n = 1`), ""},
		{"UUID, one forgotten", declare(spelled.ForNoKeyUpdate(two)), do(`UPDATE tokens SET n = 1`), `NewTable[uuid.UUID]("tokens", "id")`},
		{"a time, in another zone", declare(days.ForNoKeyUpdate(time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC))),
			do(`SET LOCAL timezone = 'Asia/Tokyo'`, `UPDATE days SET n = 1 WHERE day < '2026-01-01 12:00+00'`), ""},
		{"names that need quotes", declare(odd.ForNoKeyUpdate("x")), do(`UPDATE "O'dd ""one" SET "k\e'y %" = 'y'`), weak},
		{"indexes that no foreign key can use", declare(table("loose").ForNoKeyUpdate(1)), do(`UPDATE loose SET partial = 1, lowered = 'X', carried = 1`), ""},
		{"many keys", declare(b.ForNoKeyUpdate(many...).AllowMissing()), do(`UPDATE b SET n = 1`), ""},
		{"By", declare(byN.ForNoKeyUpdate(0)), do(`UPDATE b SET n = 1`, `UPDATE b SET n = 2`), ""},
		{"By beside keys", declare(byCode.ForNoKeyUpdate("code1"), b.ForNoKeyUpdate(2)), do(bump("b2"), bump("b1")), ""},
		{"By, one forgotten", declare(byCode.ForNoKeyUpdate("code1")), do(bump("b1"), bump("b2")), sameTable},
		{"a row that passes Where", declare(b.Where("b.id < 3").ForNoKeyUpdate(1, 2, 3).AllowMissing()), do(bump("b2"), bump("b1")), ""},
		{"a row that fails Where", declare(b.Where("id < 3").ForNoKeyUpdate(1, 2, 3).AllowMissing()), do(bump("b3")), sameTable},
		{"with a schema", declare(table("public.b").ForNoKeyUpdate(1, 2)), do(bump("b2"), bump("b1"), bump("c1")), ""},
		{"with a schema, one forgotten", declare(table("public.b").ForNoKeyUpdate(1)), do(bump("b2")), "changes a row of public.b"},
		{"through a view", declare(table("some_b").ForNoKeyUpdate(1, 2)), do(bump("b2"), `UPDATE some_b SET n = 5`), ""},
		{"through a view, too weak", declare(table("some_b").ForNoKeyUpdate(1)), do(remove("b1")), weak},
		{"no key, one row", declare(), do(`UPDATE log SET n = 1 WHERE n = 1`, `UPDATE log SET n = 1 WHERE n = 1`), ""},
		{"no key, two rows", declare(), do(`UPDATE log SET n = n`), "log has no key, so no unit can declare its rows: give it a primary key"},
	})
}

func TestTriggersCascadesAndPartitions(t *testing.T) {
	kids, events := table("kids"), lockorder.NewTable[struct{ Year, ID int }]("events", "year", "id")
	on := func(trigger string) uow.Options { return uow.Options{Settings: map[string]string{"app.on": trigger}} }
	with := func(o uow.Options, locks ...lockorder.Lock) uow.Options { o.Locks = locks; return o }
	const indirect = "through a trigger or a cascade"
	runCases(t, abc+`
		CREATE TABLE kids (id bigint PRIMARY KEY, parent bigint REFERENCES b ON DELETE CASCADE ON UPDATE SET NULL);
		CREATE TABLE events (year int, id int, n int, PRIMARY KEY (year, id)) PARTITION BY LIST (year);
		CREATE TABLE a_2025 PARTITION OF events FOR VALUES IN (2025);
		CREATE TABLE z_2026 (n int, id int NOT NULL, year int NOT NULL);
		ALTER TABLE events ATTACH PARTITION z_2026 FOR VALUES IN (2026);
		CREATE FUNCTION act() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
			CASE coalesce(current_setting('app.on', true), '') WHEN TG_NAME || ' a' THEN `+bump("a1")+`;
			WHEN TG_NAME || ' c' THEN `+bump("c1")+`;
			WHEN TG_NAME || ' skip' THEN RETURN NULL;
			WHEN TG_NAME || ' rekey' THEN NEW.code := 'other';
			ELSE END CASE;
			RETURN coalesce(NEW, OLD);
		END $$;
		CREATE TRIGGER early BEFORE UPDATE OR DELETE ON b FOR EACH ROW EXECUTE FUNCTION act();
		CREATE TRIGGER early BEFORE UPDATE ON events FOR EACH ROW EXECUTE FUNCTION act();
		CREATE TRIGGER late AFTER UPDATE ON b FOR EACH ROW EXECUTE FUNCTION act();
		CREATE CONSTRAINT TRIGGER deferred AFTER UPDATE ON b INITIALLY DEFERRED FOR EACH ROW EXECUTE FUNCTION act()`,
		refill+`DELETE FROM kids; DELETE FROM events;
		INSERT INTO kids VALUES (1, 1), (2, 2), (3, 2);
		INSERT INTO events VALUES (2025, 1), (2026, 2)`, []unitCase{
			{"a trigger changes a later table", on("late c"), do(bump("b1")), ""},
			{"a trigger changes an earlier table", on("late a"), do(bump("b1")), "row of a, " + indirect},
			{"that row is declared", with(on("late a"), a.ForNoKeyUpdate(1)), do(bump("b1")), ""},
			{"a BEFORE trigger changes a later table", on("early c"), do(bump("b1")), ""},
			{"a BEFORE trigger changes an earlier table", on("early a"), do(remove("b3")), "row of a, " + indirect},
			{"a deferred trigger", on("deferred a"), do(bump("b1")), "at its commit it changes a row of a"},
			{"a skipped row is locked", on("early skip"), do(bump("b1"), bump("b2")), sameTable},
			{"a skipped row is locked no more than that", on("early skip"), do(bump("b3"), remove("b3")), weak},
			{"a trigger changes a key", with(on("early rekey"), b.ForNoKeyUpdate(1)), do(bump("b1")), weak},
			{"a new key beside a BEFORE trigger", declare(), do(`UPDATE b SET code = 'x' WHERE id = 3`, remove("b3")), ""},
			{"the advice for it", declare(c.ForShare(1)), do(`UPDATE b SET code = 'x' WHERE id = 3`), `("b", "id").ForUpdate(`},
			{"the trigger of optimistic's row", on("late a"), update(versionB, 1), "row of a, " + indirect},

			{"a cascade to one row", declare(b.ForUpdate(1)), do(remove("b1")), ""},
			{"a cascade to two rows", declare(b.ForUpdate(2)), do(remove("b2")), "row of kids, " + indirect + "…ForUpdate(keys...), or find"},
			{"SET NULL", declare(b.ForUpdate(2)), do(`UPDATE b SET id = 9 WHERE id = 2`), "row of kids, " + indirect + "…ForNoKeyUpdate("},
			{"a cascade that is declared", declare(b.ForUpdate(2), lockorder.By[int64](kids, "parent").ForUpdate(2)), do(remove("b2")), ""},

			{"two partitions are one table", declare(), do(`UPDATE a_2025 SET n = 1`, `UPDATE z_2026 SET n = 1`), `row of events…("events", "year", "id")`},
			{"a partition has its table's place", declare(c.ForShare(1)), do(`UPDATE a_2025 SET n = 1`), ""},
			{"partitions, declared", declare(lockorder.By[int](events, "id").ForNoKeyUpdate(1, 2)), do(`UPDATE events SET n = 1`), ""},
			{"a row moves", declare(), do(`UPDATE events SET year = 2026 WHERE id = 1`, `DELETE FROM events WHERE id = 1`), ""},
			{"a row moves, held too weakly", declare(lockorder.By[int](events, "id").ForNoKeyUpdate(1)), do(`UPDATE events SET year = 2026 WHERE id = 1`), weak},
		})
}

func TestTenants(t *testing.T) {
	in := func(schema string, locks ...lockorder.Lock) uow.Options {
		return uow.Options{Settings: map[string]string{"search_path": schema}, Locks: locks}
	}
	inner := func(o uow.Options, parts ...any) step {
		return func(ctx context.Context, tx *uow.Tx) error { return tx.Do(ctx, o, do(parts...)) }
	}
	runCases(t, `CREATE SCHEMA one; SET search_path = one;`+abc+`CREATE SCHEMA two; SET search_path = two;`+abc, `SELECT`, []unitCase{
		{"declared", in("one", b.ForNoKeyUpdate(1, 2)), do(bump("b2"), bump("b1")), ""},
		{"declared in the other", in("two", b.ForNoKeyUpdate(1, 2)), do(bump("b2"), bump("b1")), ""},
		{"forgotten", in("two", b.ForNoKeyUpdate(1)), do(bump("b2")), sameTable},
		{"the same key of another tenant", in("one", b.ForNoKeyUpdate(1)), inner(in("two"), bump("b1")), sameTable},
		{"an inner unit declares its own", in("one", b.ForNoKeyUpdate(1)), do(inner(in("two", b.ForNoKeyUpdate(1)), bump("b1")), bump("b1")), ""},
	})
}
