package optimistic_test

import (
	"fmt"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/optimistic"
	"github.com/pguow/pguow/retry"
)

func eachModeOn(t *testing.T, schema string, test func(*testing.T, *pgxpool.Pool)) {
	kit.EachMode(t, func(t *testing.T, mode pgx.QueryExecMode) {
		test(t, kit.Pool(t, pgtest.NewDatabase(t, schema), func(c *pgxpool.Config) { c.ConnConfig.DefaultQueryExecMode = mode }))
	})
}

type (
	Audit    struct{ Editor string }
	document struct {
		*Audit
		ID, Version int64
		Body        string
		Meta        struct{ Size float64 }
		Labels      map[string]any
		Tags        []string
		Raw         []byte
		Rank        *int
	}
)

const documentSchema = `CREATE TABLE documents (id bigint PRIMARY KEY, version bigint, body text, editor text, meta jsonb, labels jsonb, tags text[], raw bytea, rank int);
	INSERT INTO documents VALUES (1, 0, '', '', '{"Size": 9007199254740993, "other": 1}', '{"deep": {"n": 1}}', '{a}', 'a', 1);
	CREATE TABLE written (name text);
	CREATE FUNCTION note() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN INSERT INTO written VALUES (TG_NAME); RETURN NULL; END';
	DO $$ DECLARE c text; BEGIN FOREACH c IN ARRAY '{body,editor,meta,labels,tags,raw,rank}'::text[] LOOP
		EXECUTE format('CREATE TRIGGER %1$I AFTER UPDATE OF %1$I ON documents EXECUTE FUNCTION note()', c); END LOOP; END $$`

func TestModifyWritesOnlyWhatChanged(t *testing.T) {
	t.Parallel()
	documents := optimistic.NewTable[document](lockorder.NewTable[int64]("documents", "id"))
	eachModeOn(t, documentSchema, func(t *testing.T, pool *pgxpool.Pool) {
		changes := map[string]func(*document){
			"":          func(d *document) { d.Tags = []string{d.Tags[0]} },
			"body":      func(d *document) { d.Body = "new" },
			"editor":    func(d *document) { d.Editor = "me" },
			"tags":      func(d *document) { d.Tags[0] = "b" },
			"rank, raw": func(d *document) { *d.Rank, d.Raw[0] = 2, 'b' },
		}
		// pgx cannot send a map in the modes that do not ask for a parameter's type.
		describes := pool.Config().ConnConfig.DefaultQueryExecMode < pgx.QueryExecModeExec
		if describes {
			changes["labels"] = func(d *document) { d.Labels["deep"].(map[string]any)["n"] = 2 }
		}
		for want, change := range changes {
			_, err := documents.Modify(t.Context(), pool, retry.Policy{}, 1, func(d *document) error { change(d); return nil })
			kit.OK(t, err)
			kit.Equal(t, "written", kit.One[string](t, pool, "WITH w AS (DELETE FROM written RETURNING *) SELECT coalesce(string_agg(name, ', ' ORDER BY name), '') FROM w"), want)
		}
		const metaSQL, meta = "SELECT meta::text FROM documents", `{"Size": 9007199254740993, "other": 1}`
		kit.Equal(t, "meta", kit.One[string](t, pool, metaSQL), meta)
		d, err := documents.Get(t.Context(), pool, 1)
		kit.OK(t, err)
		kit.Equal(t, "row", fmt.Sprintln(d.Version, d.Body, d.Editor, d.Tags, *d.Rank, string(d.Raw)), fmt.Sprintln(len(changes), "new me [b] 2 b"))
		if describes {
			kit.Equal(t, "labels", fmt.Sprint(d.Labels), "map[deep:map[n:2]]")
			kit.Exec(t, pool, `UPDATE documents SET labels = '{"other": 1}'`)
			stored, err := documents.Update(t.Context(), pool, d, "meta")
			kit.OK(t, err)
			kit.Equal(t, "writing the field back keeps the column", kit.One[string](t, pool, metaSQL) == meta, false)
			kit.Equal(t, "the caller's map and the stored one", fmt.Sprint(d.Labels, stored.Labels), "map[deep:map[n:2]] map[other:1]")
		}
	})
}

func TestUpdateNoticesAColumnThatBecameGenerated(t *testing.T) {
	t.Parallel()
	pool, counters := pgtest.Pool(t, pgtest.NewDatabase(t, schema), 1), newCounters()
	c, err := counters.Get(t.Context(), pool, 1)
	kit.OK(t, err)
	kit.Exec(t, pool, "ALTER TABLE counters DROP note, ADD note text GENERATED ALWAYS AS ('n' || n::text) STORED")
	_, err = counters.Update(t.Context(), pool, c)
	kit.Equal(t, "reason", retry.Classify(err), retry.StalePlan)
	stored, err := counters.UpdateAll(t.Context(), pool, []counter{c, {ID: 2, N: 2}, {ID: 3, N: 3}})
	kit.OK(t, err)
	kit.Equal(t, "stored", stored, []counter{{1, 0, "n0", 1}, {2, 2, "n2", 1}, {3, 3, "n3", 1}})
}
