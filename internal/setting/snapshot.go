package setting

import (
	"context"
	"regexp"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/wire"
)

// SendWithoutSnapshot sends as much of the opening as next needs, a statement that takes no snapshot
// and must not follow one. Any SELECT takes one, so this uses SET, which has no parameters. To keep
// their values out of SQL text, the user's own settings wait for the rest, unless all is set or next names them.
func (o *Opening) SendWithoutSnapshot(ctx context.Context, conn *wire.Conn, next string, all bool) error {
	var steps []wire.Step
	if !o.begun {
		// Only a query can weigh the session's values, so that runs in an implicit transaction ahead of
		// ours. So do the settings: the server checks them there, before any is spelled out in SQL.
		var values limitValues
		trial := []wire.Step{{SQL: "SELECT " + limitsSQL + wire.OnPrimary, Args: o.Limits.args(), Kind: wire.Control, Result: &values}}
		o.begun = true
		if err := conn.Send(ctx, o.Settings.AppendSteps(trial, wire.Control)).Err; err != nil {
			return err
		}
		steps = append(steps, o.begin())
		for i, name := range limitNames {
			if step := setLocal(Entry{name, values[i]}); name == "lock_timeout" {
				steps = append(steps, passOn(step, conn)...)
			} else {
				steps = append(steps, step)
			}
		}
	}
	var later List
	next = fold(strings.ReplaceAll(next, `"`, ""))
	for _, e := range o.Settings {
		if all || !strings.Contains(e.Name, ".") || strings.Contains(next, e.Name) {
			steps = append(steps, setLocal(e))
		} else {
			later = append(later, e)
		}
	}
	if o.Settings = later; len(steps) == 0 {
		return nil
	}
	return conn.SendUnprepared(ctx, steps)
}

// limitValues reads the answer to limitsSQL.
type limitValues [len(limitNames)]string

func (v *limitValues) Read(results pgx.BatchResults) error {
	return results.QueryRow().Scan(&v[0], &v[1], &v[2])
}

func (*limitValues) Explain(err error) error { return err }

func setLocal(e Entry) wire.Step {
	values := []string{e.Value}
	if e.Name == "search_path" || e.Name == "temp_tablespaces" { // SET would take the whole list for one name
		values = splitNames(e.Value)
	}
	for i, value := range values {
		values[i] = literal(value)
	}
	return wire.Step{SQL: "SET LOCAL " + quoteName(e.Name) + " TO " + strings.Join(values, ", "), Result: &e}
}

func quoteName(name string) string { return pgx.Identifier(strings.Split(name, ".")).Sanitize() }

// literal quotes s in a way that no setting of the session can change.
func literal(s string) string {
	tag := "$v$"
	for strings.Contains(s+"$", tag) {
		tag = "$v" + tag[1:]
	}
	return tag + s + tag
}

var listedName = regexp.MustCompile(`"(?:[^"]|"")*"|[^\s,]+`)

// splitNames reads a valid list of identifiers as the server does.
func splitNames(list string) []string {
	names := listedName.FindAllString(list, -1)
	for i, name := range names {
		if len(name) > 1 && name[0] == '"' && name[len(name)-1] == '"' {
			names[i] = strings.ReplaceAll(name[1:len(name)-1], `""`, `"`)
			continue
		}
		names[i] = fold(name)
	}
	if len(names) == 0 {
		return []string{""}
	}
	return names
}
