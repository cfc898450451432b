package sqldriver

import (
	"context"
	"database/sql"
	"database/sql/driver"
	"errors"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/ambient"
	"github.com/pguow/pguow/internal/querier"
	"github.com/pguow/pguow/internal/wire"
)

var isolations = map[sql.IsolationLevel]pgx.TxIsoLevel{
	sql.LevelDefault:         "",
	sql.LevelReadUncommitted: pgx.ReadUncommitted,
	sql.LevelReadCommitted:   pgx.ReadCommitted,
	sql.LevelRepeatableRead:  pgx.RepeatableRead,
	sql.LevelSnapshot:        pgx.RepeatableRead,
	sql.LevelSerializable:    pgx.Serializable,
}

// ender ends a transaction, or what stands for one.
type ender interface {
	Commit(context.Context) error
	Rollback(context.Context) error
}

// tx binds its conn to one handle, whatever the contexts of its statements.
type tx struct {
	conn *conn
	ctx  context.Context
	ends ender
}

var errBegun = errors.New("uowsql: this *sql.Conn has a transaction already: end that first")

func (c *conn) BeginTx(ctx context.Context, given driver.TxOptions) (driver.Tx, error) {
	level := sql.IsolationLevel(given.Isolation)
	isolation, known := isolations[level]
	switch {
	case !known:
		return nil, fmt.Errorf("uowsql: unsupported isolation: PostgreSQL has no level %q", level)
	case c.bound != nil:
		return nil, errBegun
	}
	options := pgx.TxOptions{IsoLevel: isolation}
	if given.ReadOnly {
		options.AccessMode = pgx.ReadOnly
	}
	h, ends, err := begin(ctx, c.session.Router.Route(ctx, &c.session), options)
	if err != nil {
		return nil, forCaller(err)
	}
	c.bound = h
	return &tx{c, ctx, ends}, nil
}

var errReadIsolation = errors.New("uowsql: BeginTx asks for one snapshot in a unit's Read, whose statements each have their own: " +
	"move it to the callback, and set Isolation on the unit")

func begin(ctx context.Context, h querier.Handle, options pgx.TxOptions) (querier.Handle, ender, error) {
	switch h := h.(type) {
	case *ambient.Session:
		real, err := h.Begin(ctx, options)
		return h, real, err
	case ambient.Unit:
		nested, err := ambient.Begin(ctx, h, options)
		return nested, nested, err
	}
	err := h.Admit(ctx)
	if err == nil && (options.IsoLevel == pgx.RepeatableRead || options.IsoLevel == pgx.Serializable) {
		err = errReadIsolation
	}
	return h, reading{h}, err
}

// reading is a transaction in a unit's Read. It can write nothing, so there is nothing to end.
type reading struct{ reader querier.Handle }

func (r reading) Commit(ctx context.Context) error   { return r.reader.Admit(ctx) }
func (r reading) Rollback(ctx context.Context) error { return r.reader.Admit(ctx) }

func (t *tx) Commit() error {
	t.conn.bound = nil
	return forCaller(t.ends.Commit(t.ctx))
}

func (t *tx) Rollback() error {
	t.conn.bound = nil
	ctx, cancel := wire.Detach(t.ctx) // on a finished context pgx would destroy the connection
	defer cancel()
	return forCaller(t.ends.Rollback(ctx))
}
