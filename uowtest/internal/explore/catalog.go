package explore

import (
	"cmp"
	"context"
	_ "embed"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/inquiry"
)

//go:embed catalog.sql
var catalogLinksSQL string

// longestName is where the server cuts an identifier.
const longestName = 63

// catalog tells what a statement can reach. It knows objects by their bare names
// in lower case, so that no search_path or overloading can hide one.
type catalog struct {
	links     map[string][]link // those under "" belong to every statement
	oddNames  []string          // names that are not one word
	tables    map[string][]string
	sequences map[string][]string // as tables: the relations of each name, quoted
	level     isolation           // the default
	known     map[string]*footprint
}

// link is something that comes with a name.
type link struct{ kind, text string }

func readCatalog(ctx context.Context, conn *pgx.Conn, onlySchema string) (*catalog, error) {
	c := &catalog{links: map[string][]link{}, tables: map[string][]string{}, sequences: map[string][]string{}, known: map[string]*footprint{}}
	var name string
	var l link
	rows, _ := conn.Query(ctx, catalogLinksSQL, onlySchema)
	_, err := pgx.ForEachRow(rows, []any{&name, &l.kind, &l.text}, func() error {
		name = strings.ToLower(name)
		switch l.kind {
		case "table":
			c.tables[name] = append(c.tables[name], l.text)
		case "sequence":
			c.sequences[name] = append(c.sequences[name], l.text)
		case "level":
			c.level = levelIn(l.text)
		}
		if c.links[name] == nil && sqlWord.FindString(name) != name {
			c.oddNames = append(c.oddNames, name)
		}
		c.links[name] = append(c.links[name], link{l.kind, strings.ToLower(l.text)})
		return nil
	})
	if err != nil {
		return nil, fmt.Errorf("reading the schema's definitions: %w", err)
	}
	return c, nil
}

// withoutInquiry drops what a unit reads only so that it can ask about a commit that got no answer.
var withoutInquiry = strings.NewReplacer(inquiry.IdentitySQL, "", inquiry.ReadOnlyIdentitySQL, "", new(inquiry.Local).Step().SQL, "")

// footprint returns what sql can do. The result is shared: do not change it.
func (c *catalog) footprint(sql string) *footprint {
	if f, ok := c.known[sql]; ok {
		return f
	}
	t := tracing{catalog: c, found: newFootprint(), visited: map[use]bool{}}
	t.scan(strings.ToLower(withoutInquiry.Replace(sql)), false)
	t.visit(use{})
	c.known[sql] = t.found
	return t.found
}

// namesIn returns the objects that text may mean.
func (c *catalog) namesIn(text string) (names []string) {
	for _, word := range sqlWord.FindAllString(text, -1) {
		if word = word[:min(len(word), longestName)]; c.links[word] != nil {
			names = append(names, word)
		}
	}
	unquote := strings.NewReplacer(`"`, "", `'`, "", `\`, "")
	for _, name := range c.oddNames {
		if strings.Contains(unquote.Replace(text), unquote.Replace(name)) {
			names = append(names, name)
		}
	}
	return names
}

// use is one way to reach an object.
type use struct {
	name    string
	writes  bool
	implied bool // by a foreign key
}

// tracing follows one statement through the catalog.
type tracing struct {
	*catalog
	found   *footprint
	visited map[use]bool
}

// scan takes SQL that changes any rows to change all the tables that it names.
func (t tracing) scan(text string, writes bool) {
	text = drawsFrom.ReplaceAllStringFunc(text, func(call string) string {
		for _, name := range t.namesIn(call) {
			if t.sequences[name] != nil {
				t.found.draws[name] = true
				t.found.lingers = t.found.lingers || t.isCached(name)
			}
		}
		return " "
	})
	t.found.noteTraits(text)
	writes = writes || changesRows.MatchString(text)
	for _, name := range t.namesIn(text) {
		t.visit(use{name: name, writes: writes})
	}
}

// isCached reports whether sessions keep values of the sequence in store.
func (t tracing) isCached(sequence string) bool {
	return slices.Contains(t.links[sequence], link{kind: "cached"})
}

func (t tracing) visit(u use) {
	if t.visited[u] {
		return
	}
	t.visited[u] = true
	f := t.found
	for _, l := range t.links[u.name] {
		switch l.kind {
		case "table":
			f.reads[u.name] = true
			if u.writes {
				f.writes[u.name] = true
			}
			if !u.implied {
				f.named[u.name] = true
			}
		case "sequence":
			f.reads[u.name] = true
		case "view":
			t.scan(l.text, u.writes)
		case "runs": // a function's body, or a policy
			t.scan(l.text, false)
		case "kin": // by partitioning or inheritance
			t.visit(use{l.text, u.writes, u.implied})
		case "opaque":
			f.opaque = cmp.Or(f.opaque, u.name)
		default:
			if u.writes {
				t.visitOnWrite(l)
			}
		}
	}
}

func (t tracing) visitOnWrite(l link) {
	switch l.kind {
	case "on write": // a default, a check, an index or a trigger
		t.scan(l.text, false)
	case "consults":
		t.visit(use{name: l.text, implied: true})
	case "cascades":
		t.visit(use{name: l.text, writes: true, implied: true})
	case "deferred key": // only the later of two writers checks it again at COMMIT
		t.found.peeks = true
	}
}
