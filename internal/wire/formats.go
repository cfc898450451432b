package wire

import (
	"cmp"

	"github.com/jackc/pgx/v5"
)

// TrimFormats drops the result formats from the head of args where they are known to change nothing.
// A batch cannot ask for formats, so with them the statement would need a round trip of its own.
func (c *Conn) TrimFormats(sql string, args []any) []any {
	if len(args) == 0 {
		return args
	}
	formats, ok := args[0].(pgx.QueryResultFormatsByOID)
	if !ok {
		return args
	}
	description := cmp.Or(c.cache.byName(sql), c.cache.get(sql+c.Tag))
	if description == nil {
		if c.mode == pgx.QueryExecModeExec || c.mode == pgx.QueryExecModeSimpleProtocol { // all is text
			return args[1:]
		}
		return args
	}
	for _, field := range description.Fields {
		if formats[field.DataTypeOID] != c.Pgx.TypeMap().FormatCodeForOID(field.DataTypeOID) {
			return args
		}
	}
	return args[1:]
}
