package lockcheck

import (
	"context"
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/locks"
)

// catalog is the tables and views of a database at one time. It does not change once it is published.
type catalog struct {
	all    []*relation
	byOID  map[uint32]*relation
	byName map[string][]*relation
}

// relation is a table, a partition or a view.
type relation struct {
	oid, parentOID uint32
	schema, name   string
	kind           string
	visible        bool // its bare name finds it
	mayWatch       bool
	mayChange      bool
	opaque         bool     // a query for the ctids of its rows could fail
	key, keyTypes  []string // its primary key, or another
	unique         []string // the columns whose change needs FOR UPDATE
	uniqueTypes    string
	sources        []uint32 // of a view
	ours           []string // triggers
	beforeUpdate   bool     // it has such a row trigger that is not ours
	beforeDelete   bool

	parent    *relation
	unwatched string // why, if it is a table without our triggers
}

// versionSQL changes with any table, index, view, grant or trigger, and is cheap enough to ask before each unit.
const versionSQL = `SELECT concat(
	(SELECT sum(hashtid(ctid) # oid::int4) FROM pg_class WHERE oid >= 16384), ' ',
	(SELECT sum(hashtid(ctid) # oid::int4) FROM pg_trigger))`

// relationsSQL takes a prefix of our triggers' names, and the one schema to look in, if any. It leaves out the
// schemas that stand in for other tests' databases. An index has a key if a foreign key could refer to it.
const relationsSQL = `
WITH keys AS (
	SELECT i.indrelid, i.indexrelid, i.indisprimary, k.n, a.attname::text, a.atttypid
	FROM pg_index i, unnest(i.indkey) WITH ORDINALITY AS k(attnum, n), pg_attribute a
	WHERE i.indrelid >= 16384 AND i.indisunique AND i.indpred IS NULL AND i.indexprs IS NULL
		AND k.n <= i.indnkeyatts AND a.attrelid = i.indrelid AND a.attnum = k.attnum
), best AS (
	SELECT DISTINCT ON (indrelid) indrelid, array_agg(attname ORDER BY n) AS names, array_agg(atttypid::regtype::text ORDER BY n) AS types
	FROM keys GROUP BY indrelid, indexrelid, indisprimary ORDER BY indrelid, indisprimary DESC, indexrelid
), uniques AS (
	SELECT indrelid, array_agg(DISTINCT attname) AS names, string_agg(atttypid::text, ' ' ORDER BY indexrelid, n) AS types FROM keys GROUP BY 1
), triggers AS (
	SELECT tgrelid, array_agg(tgname::text) FILTER (WHERE starts_with(tgname::text, $1::text)) AS ours,
		bool_or(tgtype & 19 = 19 AND tgenabled <> 'D' AND tgname !~ '^!` + namePrefix + `') AS before_update,
		bool_or(tgtype & 11 = 11 AND tgenabled <> 'D' AND tgname !~ '^!` + namePrefix + `') AS before_delete
	FROM pg_trigger WHERE NOT tgisinternal GROUP BY 1
)
SELECT c.oid, coalesce(h.inhparent, 0::oid), n.nspname::text, c.relname::text, c.relkind::text, pg_table_is_visible(c.oid) IS TRUE,
	(has_table_privilege(c.oid, 'TRIGGER') AND has_schema_privilege(n.oid, 'USAGE')) IS TRUE,
	(has_any_column_privilege(c.oid, 'UPDATE') OR has_table_privilege(c.oid, 'DELETE')) IS TRUE,
	c.relkind NOT IN ('r', 'p') OR EXISTS (SELECT FROM pg_attribute WHERE attrelid = c.oid AND attacl IS NOT NULL),
	best.names, best.types, uniques.names, coalesce(uniques.types, ''),
	CASE c.relkind WHEN 'v' THEN ARRAY(SELECT DISTINCT d.refobjid FROM pg_rewrite w, pg_depend d WHERE w.ev_class = c.oid
		AND d.classid = w.tableoid AND d.objid = w.oid AND d.refclassid = c.tableoid AND d.refobjid <> c.oid) END,
	t.ours, t.before_update IS TRUE, t.before_delete IS TRUE
FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
	LEFT JOIN pg_inherits h ON h.inhrelid = c.oid AND h.inhseqno = 1
	LEFT JOIN best ON best.indrelid = c.oid LEFT JOIN uniques ON uniques.indrelid = c.oid LEFT JOIN triggers t ON t.tgrelid = c.oid
WHERE c.oid >= 16384 AND c.relkind IN ('r', 'p', 'v', 'f') AND n.nspname !~ '^pg_'
	AND (n.nspname = $2::text OR $2::text = '' AND n.nspname !~ '` + scratchPattern + `')
ORDER BY c.oid`

func readCatalog(ctx context.Context, pool *pgxpool.Pool, triggerPrefix, onlySchema string) (*catalog, error) {
	rows, _ := pool.Query(ctx, relationsSQL, triggerPrefix, onlySchema)
	all, err := pgx.CollectRows(rows, func(row pgx.CollectableRow) (*relation, error) {
		r := &relation{}
		return r, row.Scan(&r.oid, &r.parentOID, &r.schema, &r.name, &r.kind, &r.visible, &r.mayWatch, &r.mayChange, &r.opaque,
			&r.key, &r.keyTypes, &r.unique, &r.uniqueTypes, &r.sources, &r.ours, &r.beforeUpdate, &r.beforeDelete)
	})
	c := &catalog{all: all, byOID: map[uint32]*relation{}, byName: map[string][]*relation{}}
	for _, r := range all {
		c.byOID[r.oid], c.byName[r.name] = r, append(c.byName[r.name], r)
	}
	for _, r := range all {
		r.parent = c.byOID[r.parentOID]
	}
	return c, err
}

// named returns what a declaration may mean: a bare name depends on the search_path.
func (c *catalog) named(t *locks.Table) []*relation {
	return slices.DeleteFunc(slices.Clone(c.byName[t.Name()]), func(r *relation) bool { return t.Schema() != "" && t.Schema() != r.schema })
}

// beneath returns relations together with all that the views among them read.
func (c *catalog) beneath(relations []*relation) []*relation {
	for i := 0; i < len(relations); i++ {
		for _, oid := range relations[i].sources {
			if source := c.byOID[oid]; source != nil && !slices.Contains(relations, source) {
				relations = append(relations, source)
			}
		}
	}
	return relations
}

// unwatched returns the tables that the role may change unseen, and counts those that have our triggers.
func (c *catalog) unwatched() (tables []*relation, watched int) {
	for _, r := range c.all {
		if r.unwatched != "" && r.mayChange {
			tables = append(tables, r)
		} else if r.unwatched == "" && r.hasRows() {
			watched++
		}
	}
	return tables, watched
}

func (c *catalog) busy() []*relation {
	unwatched, _ := c.unwatched()
	return slices.DeleteFunc(unwatched, func(r *relation) bool { return r.unwatched != whyBusy })
}

func (r *relation) hasRows() bool { return r.kind == "r" }

// root returns the table that r is a partition or a child of, or r.
func (r *relation) root() *relation {
	for r.parent != nil {
		r = r.parent
	}
	return r
}

func (r *relation) within(relations []*relation) bool {
	return r != nil && (slices.Contains(relations, r) || r.parent.within(relations))
}

// byName returns r's place in the order, were it declared by its shortest name and with no rank.
func (r *relation) byName() *locks.Table {
	if r.visible {
		return locks.Undeclared("", r.name)
	}
	return locks.Undeclared(r.schema, r.name)
}

func (r *relation) String() string { return r.byName().String() }

func (r *relation) quoted() string { return pgx.Identifier{r.schema, r.name}.Sanitize() }
