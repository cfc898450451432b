package lockcheck_test

import (
	"context"
	"testing"

	"github.com/jackc/pgx/v5"

	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/uow"
	"github.com/pguow/pguow/uowtest"
)

const (
	sameTable = "row of b that it has not locked, while it holds a row of b"
	weak      = "holds only FOR NO KEY UPDATE, and the change needs FOR UPDATE…ForUpdate(keys...)"
	insertB9  = `INSERT INTO b VALUES (9)`
)

func TestVerdicts(t *testing.T) {
	none := declare()
	runCases(t, abc, refill, []unitCase{
		{"held, in any order", declare(b.ForNoKeyUpdate(1, 2), a.ForNoKeyUpdate(1)), do(bump("b2"), bump("b1"), bump("a1"), bump("b2")), ""},
		{"held for a delete", declare(b.ForUpdate(1, 2)), do(bump("b2"), remove("b2"), remove("b1")), ""},
		{"held for a new key", declare(b.ForUpdate(1, 2)), do(`UPDATE b SET id = 8 WHERE id = 1`, bump("b8"), remove("b8")), ""},
		{"inserted", declare(c.ForNoKeyUpdate(1)), do(insertB9, bump("b9"), bump("b9"), remove("b9")), ""},
		{"inserted in a savepoint", declare(c.ForNoKeyUpdate(1)), do(nested(nil, insertB9), bump("b9")), ""},
		{"inserted, locked, deleted", none, do(bump("c1"), insertB9, b.ForShare(9), remove("b9")), ""},
		{"an insert holds nothing", none, do(insertB9, bump("a1"), bump("b1")), ""},
		{"one row, holding nothing", none, do(bump("b1"), bump("b1")), ""},
		{"one new key, holding nothing", none, do(`UPDATE b SET id = 8 WHERE id = 1`, remove("b8")), ""},
		{"one row of each table in order", declare(lockorder.Advisory("x", "y"), a.ForShare(1, 2)), do(bump("b2"), remove("c1")), ""},
		{"no row matches", declare(c.ForNoKeyUpdate(1)), do(bump("b9")), ""},
		{"a missing row is not held", declare(c.ForNoKeyUpdate(9).AllowMissing()), do(bump("b1")), ""},
		{"a unique column keeps its value", declare(b.ForNoKeyUpdate(1)), do(`UPDATE b SET id = 1, code = 'code1' WHERE id = 1`), ""},

		{"a greater key", declare(b.ForNoKeyUpdate(1)), do(bump("b2")), sameTable + "…held: 1 row of b FOR NO KEY UPDATE, declared at"},
		{"a lesser key", declare(b.ForNoKeyUpdate(2)), do(bump("b1")), sameTable},
		{"two undeclared", none, do(bump("b1"), bump("b2")), sameTable + "…by changing it at"},
		{"two in one statement", none, do(`UPDATE b SET n = 1`), sameTable},
		{"an advisory lock is no excuse", declare(lockorder.Advisory("b", "1", "2")), do(bump("b1"), bump("b2")), sameTable},
		{"a later table is held", declare(c.ForKeyShare(1)), do(remove("b1")), `holds a row of c…NewTable[int64]("b", "id").ForUpdate(`},
		{"a later table was changed", none, do(bump("c1"), bump("a1")), `("a", "id").ForNoKeyUpdate(…("c", "id").ForNoKeyUpdate(`},
		{"shared, then updated", declare(b.ForShare(1)), do(bump("b1")), "holds only FOR SHARE, and the change needs FOR NO KEY UPDATE"},
		{"key shared, then updated", declare(b.ForKeyShare(1)), do(bump("b1")), "holds only FOR KEY SHARE"},
		{"too weak for a delete", declare(b.ForNoKeyUpdate(1)), do(bump("b1"), remove("b1")), weak},
		{"too weak for a new key", declare(b.ForNoKeyUpdate(1)), do(`UPDATE b SET id = 8 WHERE id = 1`), weak},
		{"too weak for a unique column", declare(b.ForNoKeyUpdate(1)), do(`UPDATE b SET code = NULL WHERE id = 1`), weak},
		{"updated, then deleted", none, do(bump("b1"), remove("b1")), weak},
		{"a table's strongest mode counts", declare(b.ForShare(1), b.ForUpdate(2)), do(remove("b1")), ""},
		{"an upsert of new rows", declare(c.ForShare(1)), do(`INSERT INTO b VALUES (8), (9) ON CONFLICT (id) DO UPDATE SET n = 1`), ""},
		{"an upsert of old rows", none, do(`INSERT INTO b VALUES (1), (2) ON CONFLICT (id) DO UPDATE SET n = 1`), sameTable},
		{"MERGE", none, do(`MERGE INTO b USING a ON a.id = b.id WHEN MATCHED THEN DELETE`), sameTable},
		{"a writing CTE", declare(b.ForShare(1)), do(`WITH w AS (` + bump("b2") + `) SELECT`), sameTable},
		{"at a stricter level", uow.Options{Isolation: pgx.Serializable, Locks: lockorder.Set{b.ForNoKeyUpdate(1)}}, do(bump("b1"), bump("b2")), sameTable},
		{"after a statement that must come first", none, do(`LOCK TABLE a IN SHARE MODE`, bump("b1"), bump("b2")), sameTable},
		{"client_min_messages", uow.Options{Settings: map[string]string{"client_min_messages": "error"}}, do(bump("b1"), bump("b2")), sameTable},

		{"locked on the way", none, do(b.ForNoKeyUpdate(2), bump("b2"), b.ForNoKeyUpdate(1), bump("b1"), b.ForUpdate(1), remove("b1")), ""},
		{"a change, then a later lock", none, do(bump("b1"), c.ForNoKeyUpdate(1)), ""},
		{"a change, then its own lock", none, do(bump("b1"), b.ForNoKeyUpdate(1), b.ForNoKeyUpdate(2)), ""},
		{"a change, then NoWait", none, do(bump("b1"), a.ForNoKeyUpdate(1).NoWait(), bump("a1")), ""},
		{"a change, then an earlier lock", none, do(bump("b1"), a.ForNoKeyUpdate(1)), `waits for a row of a…("b", "id").ForNoKeyUpdate(`},
		{"a change, then a lock of its table", none, do(bump("b1"), b.ForNoKeyUpdate(2)), "waits for a row of b"},
		{"a change, then a lock that is only tried", declare(b.ForShare(1)), do(bump("c1"), a.ForShare(1)), ""},
		{"a change that a restart puts late", none, do(bump("a1"), c.ForShare(1), b.ForShare(1)), "a restart would first take the lock on c"},

		{"a rollback frees a changed row", none, do(nested(errUndo, bump("c1")), bump("b1")), ""},
		{"a rollback frees a lock", none, do(b.ForNoKeyUpdate(1), nested(errUndo, b.ForNoKeyUpdate(2), bump("b2")), bump("b2")), sameTable},
		{"a rollback keeps what was held", declare(b.ForNoKeyUpdate(1, 2)), do(nested(errUndo, bump("b1")), bump("b1"), bump("b2")), ""},
		{"a rollback takes back a stronger mode", declare(b.ForNoKeyUpdate(1)), do(nested(errUndo, b.ForUpdate(1)), remove("b1")), weak},
		{"a rollback does not undo a wait", declare(b.ForNoKeyUpdate(1)), nested(errUndo, bump("b2")), sameTable},
		{"a kept savepoint holds on", none, do(nested(nil, bump("b1")), nested(errUndo, bump("c1")), bump("b2")), sameTable},
		{"an outer rollback frees an inner's rows", none, do(nested(errUndo, nested(nil, bump("c1"))), bump("b1")), ""},

		{"optimistic orders its own", none, do(update(versionC, 2), update(versionB, 2), update(versionB, 1), update(versionA, 1)), ""},
		{"optimistic holds", none, do(update(versionB, 1), bump("b1"), bump("b2")), sameTable},
		{"optimistic waits", none, do(bump("c1"), update(versionB, 1)), "waits for a row of b"},
		{"optimistic, all at once", none, func(ctx context.Context, tx *uow.Tx) error {
			_, err := versionB.UpdateAll(ctx, tx, []record{{ID: 2}, {ID: 1}}, "n")
			return err
		}, ""},
		{"optimistic deletes", declare(b.ForNoKeyUpdate(1)), func(ctx context.Context, tx *uow.Tx) error {
			return versionB.Delete(ctx, tx, record{ID: 1})
		}, ""},
		{"optimistic changes a unique column", declare(b.ForNoKeyUpdate(1)), func(ctx context.Context, tx *uow.Tx) error {
			_, err := versionB.Update(ctx, tx, record{ID: 1, Code: "new"})
			return err
		}, weak},
		{"optimistic checks", none, do(func(ctx context.Context, tx *uow.Tx) error {
			return versionB.Check(ctx, tx, record{ID: 1})
		}, bump("b1")), "holds only FOR SHARE"},
	})
}

func TestRanks(t *testing.T) {
	t.Parallel()
	dsn := uowtest.NewDatabase(t, abc)
	first := c.WithRank(-1)
	run := func(db *uow.DB, o uow.Options, parts ...any) { kit.OK(t, db.Do(t.Context(), o, do(parts...))) }

	db := open(t, dsn)
	r := check(t, db)
	run(db, declare(first.ForNoKeyUpdate(1)), bump("a1"))
	run(db, declare(), bump("c1"), bump("b1"))
	wantReports(t, r)

	r = check(t, db)
	run(db, declare(a.ForNoKeyUpdate(1)), bump("c1"))
	wantReports(t, r, `("c", "id").WithRank(-1).ForNoKeyUpdate(`)

	t.Run("a rank that is seen later", func(t *testing.T) {
		db := open(t, dsn)
		r := check(t, db)
		run(db, declare(a.ForNoKeyUpdate(1)), bump("c1"))
		run(db, declare(first.ForShare()))
		wantReports(t, r, "changes a row of c")
	})
	t.Run("a rank that is never seen", func(t *testing.T) {
		db := open(t, dsn)
		r := check(t, db)
		run(db, declare(b.ForNoKeyUpdate(1)), bump("a1"))
		wantReports(t, r, "no unit has declared a yet, so it is taken to have rank 0")
	})
}
