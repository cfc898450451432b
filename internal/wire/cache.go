package wire

import (
	"reflect"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pguow/pguow/internal/sqltext"
)

// statementCache looks into the statements that pgx has prepared on one connection.
//
// pgx has no method for that, and a list of our own would miss what other users of the pool evict.
// So this reads two private fields. If a later pgx lacks them, every statement counts as
// not prepared, which costs a round trip and nothing else.
type statementCache struct {
	cached, named reflect.Value // pgx replaces their values in DeallocateAll
}

func privateField[T any](of *T, name string) reflect.Value {
	f := reflect.ValueOf(of).Elem().FieldByName(name)
	if !f.IsValid() {
		return f
	}
	return reflect.NewAt(f.Type(), f.Addr().UnsafePointer()).Elem()
}

func cacheOf(conn *pgx.Conn, mode pgx.QueryExecMode) (c statementCache) {
	field := func(name string) reflect.Value { return privateField(conn, name) }
	switch c.named = field("preparedStatements"); mode {
	case pgx.QueryExecModeCacheStatement:
		c.cached = field("statementCache")
	case pgx.QueryExecModeCacheDescribe:
		c.cached = field("descriptionCache")
	}
	return c
}

func (c statementCache) get(sql string) *pgconn.StatementDescription {
	type cache interface {
		Get(string) *pgconn.StatementDescription
	}
	if c.cached.IsValid() {
		if cached, ok := c.cached.Interface().(cache); ok {
			if description := cached.Get(sql); description != nil {
				return description
			}
		}
	}
	return c.byName(sql)
}

func (c statementCache) byName(name string) *pgconn.StatementDescription {
	if !c.named.IsValid() {
		return nil
	}
	named, _ := c.named.Interface().(map[string]*pgconn.StatementDescription)
	return named[name]
}

// Text returns sql, or the text of the statement that is prepared under that name.
func (c *Conn) Text(sql string) string {
	if description := c.cache.byName(sql); description != nil {
		return description.SQL
	}
	return sql
}

// prepares reports whether pgx will make a round trip to prepare s.
func (c *Conn) prepares(s Step) bool {
	return c.mode != pgx.QueryExecModeExec && c.mode != pgx.QueryExecModeSimpleProtocol && c.cache.get(s.SQL) == nil
}

// maxArgs is the protocol's limit on the arguments of a statement.
const maxArgs = 65535

// encodes reports whether pgx can send the arguments of s.
func (c *Conn) encodes(s Step) bool {
	if !s.isUsers() {
		return true
	}
	defer func() { _ = recover() }() // a Valuer that panics will do so again, when it is sent
	fits := len(s.Args) <= maxArgs
	if c.mode == pgx.QueryExecModeSimpleProtocol { // pgx puts them into the text
		fits = len(s.Args) == sqltext.Parameters(s.SQL)
	}
	return fits && c.encoder.Build(c.Pgx.TypeMap(), c.cache.get(s.SQL), s.Args) == nil
}
