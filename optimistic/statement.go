package optimistic

import (
	"fmt"
	"math/bits"
	"reflect"

	"github.com/pguow/pguow/internal/locks"
	"github.com/pguow/pguow/internal/sqlcache"
)

// maxParams is the protocol's limit on the parameters of a statement.
const maxParams = 65535

// statement is SQL and its arguments, after a first that is kept free for a locks.Intent.
// The arguments come in the order in which sql.go numbers them.
type statement struct {
	sql  string
	args []any
}

func (m *mapping) statement(sh shape, args []any) statement {
	sh.revision = sqlcache.Revision(m.table.Name())
	return statement{m.texts.Get(sh, m.build), args}
}

func (m *mapping) generatedStatement() statement {
	return m.statement(shape{verb: listGenerated}, []any{nil, m.table.Quoted()})
}

// keyStatement has a key, and then more, for its arguments.
func (m *mapping) keyStatement(v verb, key locks.Key, more ...any) statement {
	sh := shape{verb: v, kinds: key.Kinds()}
	args := key.AppendArgs(make([]any, 1, 1+len(m.key)+len(more)), &sh.kinds)
	return m.statement(sh, append(args, more...))
}

// rowsStatement has the key, the version and the chosen fields of each row for its arguments.
//
// The server keeps each text that pgx prepares, at some hundred bytes for each parameter. So rows
// of NULLs, which match nothing, round their number up to a power of two: few texts serve any count.
func (m *mapping) rowsStatement(v verb, t target, rows reflect.Value, c choice) (statement, error) {
	keys := t.lock.Keys()
	sh := shape{verb: v, kinds: keys[0].Kinds(), fields: c.fields, skips: len(c.skipped) > 0}
	for _, key := range keys[1:] {
		sh.kinds.Admit(key)
	}
	width, last := len(m.key)+1, 0 // the parameters of a row, and those after all rows
	for _, word := range c.fields {
		width += bits.OnesCount64(word)
	}
	if sh.skips {
		last = 2
	}
	if need := len(keys)*width + last; need > maxParams {
		return statement{}, m.explain(fmt.Errorf("%d rows need %d values, and a statement takes 65,535: update fewer rows or columns at a time", len(keys), need))
	}
	sh.rows = min(1<<bits.Len(uint(len(keys)-1)), (maxParams-last)/width)

	args := make([]any, 1, 1+sh.rows*width+last)
	for r, key := range keys {
		args = append(key.AppendArgs(args, &sh.kinds), t.versions[r])
		for i, f := range m.data {
			if c.fields.has(i) {
				args = append(args, valueOf(rows.Index(r), f).Interface())
			}
		}
	}
	if args = args[:1+sh.rows*width]; sh.skips {
		args = append(args, c.skipped, m.table.Quoted())
	}
	return m.statement(sh, args), nil
}
