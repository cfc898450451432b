package wire

import (
	"context"
	"strings"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pguow/pguow/internal/sqltext"
)

// Tagged returns sql as it is to be sent now.
func (c *Conn) Tagged(sql string) string { return c.withTag(sql, c.Tag) }

func (c *Conn) tag(s *Step) {
	if s.Tag == nil {
		s.Tag = &c.Tag
	}
	s.SQL = c.withTag(s.untagged(), *s.Tag)
}

func (s Step) untagged() string {
	if s.Tag == nil {
		return s.SQL
	}
	return strings.TrimSuffix(s.SQL, *s.Tag)
}

func (c *Conn) withTag(sql, tag string) string {
	if tag == "" || c.mayBeName(sql) {
		return sql
	}
	if c.tagged++; c.tagged%forgetTypesEvery == 0 {
		c.forgetTypes()
	}
	return sql + tag
}

const forgetTypesEvery = 500 // tagged statements

// forgetTypes drops pgx's plans to encode arguments, as any registration does. It keeps one for
// each type that it has met, without limit, and each schema may have types of its own.
func (c *Conn) forgetTypes() {
	type neverSent struct{}
	c.Pgx.TypeMap().RegisterDefaultPgType(neverSent{}, "text")
}

// mayBeName reports whether sql may be the name of a prepared statement, and not its text.
func (c *Conn) mayBeName(sql string) bool {
	if c.cache.named.IsValid() {
		if named, ok := c.cache.named.Interface().(map[string]*pgconn.StatementDescription); ok {
			return named[sql] != nil && named[sql].SQL != sql
		}
	}
	return sqltext.Classify(sql) != sqltext.Plain
}

// CopyFrom is pgx's. That caches the types of the columns under a text of its own, which cannot
// be tagged, so under a tag it is made to ask each time.
func (c *Conn) CopyFrom(ctx context.Context, table pgx.Identifier, columns []string, source pgx.CopyFromSource) (int64, error) {
	if field := privateField(c.Pgx, "config"); c.Tag != "" && field.IsValid() {
		if config, ok := field.Interface().(*pgx.ConnConfig); ok {
			config.DefaultQueryExecMode = pgx.QueryExecModeDescribeExec
			defer func() { config.DefaultQueryExecMode = c.mode }()
		}
	}
	return c.Pgx.CopyFrom(ctx, table, columns, source)
}
