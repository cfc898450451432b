package lockcheck

import (
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/locks"
)

const (
	namePrefix = "uow_check_"
	// switchName is the setting that turns on, for one transaction, the triggers whose token it holds.
	switchName = "pguow.check_locks"
)

// triggers writes the SQL that makes a database tell of changed rows.
//
// All work is done in the WHEN clause of an AFTER trigger, which the server evaluates as soon as the row
// has changed, and which is never true. The trigger itself would run too late to show the order. A BEFORE
// trigger would change the code under test: with one, an UPDATE that merely names a unique column locks FOR UPDATE.
// Whole rows are passed because a clause that named a column would keep a migration from altering it.
type triggers struct {
	token  string // tells these from another process's
	schema string // holds the functions
}

// prefix starts the name of each function. That of a trigger has a "!" before it, to fire first.
func (t triggers) prefix() string { return namePrefix + t.token }

func (t triggers) function(suffix string) string {
	return pgx.Identifier{t.schema, t.prefix() + suffix}.Sanitize()
}

// ownSQL is whether this transaction, or one of its savepoints, wrote a visible row with that xmin.
func ownSQL(xmin string) string {
	return fmt.Sprintf(`(CASE WHEN age(%[1]s) <= 0 THEN pg_xact_status(((pg_current_xact_id()::text::int8 & -4294967296) | %[1]s::text::int8)::text::xid8) END = 'in progress') IS TRUE`, xmin)
}

// createTell makes the function whose notices [parseChange] reads. INFO reaches the client whatever client_min_messages says.
func (t triggers) createTell() string {
	body := fmt.Sprintf(`BEGIN RAISE INFO '%s%% %% %% %% %% %%', $1, $2, $3, $4, %s, pg_trigger_depth(); RETURN false; END`, noticeMark, ownSQL("$5"))
	return createFunction(t.function("")+"(text, oid, tid, tid, xid)", "boolean", body)
}

// comparer returns the name of the function that says whether an update has changed a unique column of r.
// Tables with the same such columns share one.
func (t triggers) comparer(r *relation) string {
	if len(r.unique) == 0 {
		return ""
	}
	return t.function(fmt.Sprintf("_%.6x", sha256.Sum256(fmt.Appendf(nil, "%q %s", r.unique, r.uniqueTypes))))
}

// createComparer compares bytes, as the server does. A unit that has just altered one of the columns must not fail here.
func (t triggers) createComparer(r *relation) string {
	row := func(name string) string {
		fields := make([]string, len(r.unique))
		for i, column := range r.unique {
			fields[i] = name + "." + locks.Quote(column)
		}
		return "ROW(" + strings.Join(fields, ", ") + ")"
	}
	body := fmt.Sprintf(`BEGIN RETURN CASE WHEN record_image_eq(%s, %s) THEN '%s' ELSE '%s' END; EXCEPTION WHEN OTHERS THEN RETURN '%s'; END`,
		row("old_row"), row("new_row"), updated, rekeyed, updatedUnsure)
	return createFunction(t.comparer(r)+"(old_row anyelement, new_row anyelement)", "text", body)
}

func createFunction(signature, result, body string) string {
	literal := "E'" + strings.NewReplacer(`\`, `\\`, `'`, `''`).Replace(body) + "'"
	return fmt.Sprintf("CREATE OR REPLACE FUNCTION %[1]s RETURNS %[2]s LANGUAGE plpgsql AS %[3]s; GRANT EXECUTE ON FUNCTION %[1]s TO PUBLIC;", signature, result, literal)
}

// trigger is one that a table needs.
type trigger struct{ name, event, kind, newPlace string }

// wanted adds a BEFORE trigger only beside one of the user's, which locks the row early, and may then skip it or change others.
func (t triggers) wanted(r *relation) []trigger {
	name, kind := "!"+t.prefix(), "'"+string(updated)+"'"
	if comparer := t.comparer(r); comparer != "" {
		kind = comparer + "(OLD, NEW)"
	}
	all := []trigger{
		{name + "_update", "AFTER UPDATE", kind, "NEW.ctid"},
		{name + "_delete", "AFTER DELETE", "'" + string(deleted) + "'", "OLD.ctid"},
	}
	if r.beforeUpdate {
		all = append(all, trigger{name + "_before_update", "BEFORE UPDATE", "'" + string(toBeUpdated) + "'", "OLD.ctid"})
	}
	if r.beforeDelete {
		all = append(all, trigger{name + "_before_delete", "BEFORE DELETE", "'" + string(deleted) + "'", "OLD.ctid"})
	}
	return all
}

// inPlace reports whether r has the triggers that it needs, by name.
func (t triggers) inPlace(r *relation) bool {
	wanted := t.wanted(r)
	return len(wanted) == len(r.ours) && !slices.ContainsFunc(wanted, func(w trigger) bool { return !slices.Contains(r.ours, w.name) })
}

func (t triggers) create(r *relation) string {
	var sql strings.Builder
	unwanted := slices.Clone(r.ours)
	for _, w := range t.wanted(r) {
		unwanted = slices.DeleteFunc(unwanted, func(name string) bool { return name == w.name })
		fmt.Fprintf(&sql, `CREATE OR REPLACE TRIGGER %s %s ON %s FOR EACH ROW
			WHEN (CASE WHEN current_setting('%s', true) = '%s' THEN %s(%s, OLD.tableoid, OLD.ctid, %s, OLD.xmin) END)
			EXECUTE FUNCTION pg_catalog.suppress_redundant_updates_trigger();`,
			locks.Quote(w.name), w.event, r.quoted(), switchName, t.token, t.function(""), w.kind, w.newPlace)
	}
	return sql.String() + dropTriggers(r, unwanted)
}

func dropTriggers(r *relation, names []string) (sql string) {
	for _, name := range names {
		sql += fmt.Sprintf("DROP TRIGGER IF EXISTS %s ON %s;", locks.Quote(name), r.quoted())
	}
	return sql
}
