package setting

import (
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/wire"
)

// Citus passes on to its workers only the text of a SET LOCAL, which takes no parameter, and only
// while citus.propagate_set_commands says so. A DO block spells that text on the server, from the
// values in force there. It also lets warnings through, since one tells of a worker's failed commit.
const (
	shareStart = `DECLARE was text := current_setting('citus.propagate_set_commands', true); BEGIN
IF current_setting('client_min_messages') = 'error' THEN SET LOCAL client_min_messages = warning; END IF;
SET LOCAL citus.propagate_set_commands = local;
`
	// SET would take the whole list for one name.
	sharePath = `DECLARE path text := current_setting('search_path'); BEGIN
EXECUTE 'SET LOCAL search_path TO ' || coalesce((SELECT string_agg(quote_literal(name), ',') FROM unnest(current_schemas(false)) AS name), '''''');
path := set_config('search_path', path, true); END;
`
	shareEnd = `was := set_config('citus.propagate_set_commands', was, true); END`
)

// Share adds the step that gives Citus's workers the present values of l's settings, if conn leads to Citus.
// It works only after BEGIN.
func (l List) Share(steps []wire.Step, conn *wire.Conn) []wire.Step {
	if len(l) == 0 || !conn.Server.Loaded() {
		return steps
	}
	var body strings.Builder
	for _, e := range l {
		switch e.Name {
		case "role", "temp_tablespaces": // Citus logs in to workers as the role, and they have their own tablespaces
		case "search_path":
			body.WriteString(sharePath)
		default:
			body.WriteString("EXECUTE " + literal("SET LOCAL "+quoteName(e.Name)+" TO ") + " || quote_literal(current_setting(" + literal(e.Name) + "));\n")
		}
	}
	return append(steps, wire.Step{SQL: "DO " + literal(shareStart+body.String()+shareEnd), Kind: wire.Control, Result: shared{}})
}

// ShareWithLockTimeout is Share for the lock timeout too.
func (l List) ShareWithLockTimeout(steps []wire.Step, conn *wire.Conn) []wire.Step {
	if !conn.Server.Loaded() {
		return steps
	}
	return append(List{{Name: "lock_timeout"}}, l...).Share(steps, conn)
}

// passOn returns set, a SET LOCAL, between the steps that make Citus pass it on. Unlike Share, they take no snapshot.
func passOn(set wire.Step, conn *wire.Conn) []wire.Step {
	if !conn.Server.Loaded() {
		return []wire.Step{set}
	}
	const propagate = "SET LOCAL citus.propagate_set_commands TO "
	return []wire.Step{{SQL: propagate + "local"}, set, {SQL: propagate + "DEFAULT"}}
}

type shared struct{}

func (shared) Read(results pgx.BatchResults) error {
	_, err := results.Exec()
	return err
}

// Explain drops the server's words, which quote a value.
func (shared) Explain(err error) error {
	pgErr := failure.Server(err)
	if pgErr == nil || !strings.Contains(pgErr.Where, "SET LOCAL") {
		return err
	}
	bare := *pgErr
	bare.Where, bare.Detail, bare.Hint, bare.InternalQuery = "", "", "", ""
	if !failure.Disconnected(err) && !failure.WorkerLost(err) && pgErr.Code != "57014" {
		bare.Message = "a setting could not be passed to Citus's workers: the unit's role must be allowed to make it there"
	}
	return &bare
}
