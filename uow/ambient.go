package uow

import (
	"context"
	"maps"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pguow/pguow/internal/ambient"
	"github.com/pguow/pguow/internal/callsite"
	"github.com/pguow/pguow/internal/querier"
)

// Current returns the Tx of the callback that ctx came from, if that is one of db's. Once the
// callback has returned, that Tx is [ErrTxDone]. The context of a hook has none, nor has that of an outermost Read.
func (db *DB) Current(ctx context.Context) (*Tx, bool) {
	h, ok := db.router.Handle(ctx).(*handle)
	return (*Tx)(h), ok
}

// Ambient is for repositories that take only a context. With a callback's context it is that [Tx], and
// with Read's that [Reader]. With any other, a hook's too, it is the pool under [Config].Settings.
//
// It never leaves a transaction silently: another context inside a callback is [ErrNested], and
// the context of a callback that has returned is [ErrTxDone]. It is safe for concurrent use, though a Tx is not.
type Ambient ambient.Entry[*DB]

// Ambient returns db's. Make it once, as in store.New(db.Ambient()).
func (db *DB) Ambient() *Ambient { return (*Ambient)(ambient.NewEntry(db, &db.router)) }

func (a *Ambient) owner() *DB { return (*ambient.Entry[*DB])(a).DB() }

// Do is [Tx.Do] with a callback's context, and otherwise [DB.Do]. With Read's, the unit is ReadOnly.
func (a *Ambient) Do(ctx context.Context, o Options, fn func(context.Context, *Tx) error) error {
	return a.run(ctx, o, job{site: callsite.Caller(), write: fn})
}

func (a *Ambient) run(ctx context.Context, o Options, j job) error {
	switch h := a.owner().router.Handle(ctx).(type) {
	case *handle:
		return (*Tx)(h).run(ctx, o, j)
	case *reader:
		if err := h.Admit(ctx); err != nil {
			return err
		}
		settings := map[string]string{}
		maps.Copy(settings, h.unit.options.Settings)
		maps.Copy(settings, o.Settings)
		o.ReadOnly, o.Settings = true, settings
	}
	return a.owner().run(ctx, o, j)
}

// route returns where ctx's statements go. Releasing the session keeps a panic from leaking its connection.
func (a *Ambient) route(ctx context.Context) (querier.Querier, *ambient.Session) {
	outside := &ambient.Session{Router: &a.owner().router}
	return querier.Querier{Handle: outside.Router.Route(ctx, outside)}, outside
}

// Exec is pgx's.
func (a *Ambient) Exec(ctx context.Context, sql string, args ...any) (pgconn.CommandTag, error) {
	q, outside := a.route(ctx)
	defer outside.Release()
	return q.Exec(ctx, sql, args...)
}

// Query is pgx's.
func (a *Ambient) Query(ctx context.Context, sql string, args ...any) (pgx.Rows, error) {
	q, outside := a.route(ctx)
	defer outside.Release()
	return q.Query(ctx, sql, args...)
}

// QueryRow is pgx's.
func (a *Ambient) QueryRow(ctx context.Context, sql string, args ...any) pgx.Row {
	q, outside := a.route(ctx)
	defer outside.Release()
	return q.QueryRow(ctx, sql, args...)
}

// SendBatch is pgx's.
func (a *Ambient) SendBatch(ctx context.Context, b *pgx.Batch) pgx.BatchResults {
	q, outside := a.route(ctx)
	defer outside.Release()
	return q.SendBatch(ctx, b)
}

// CopyFrom is pgx's.
func (a *Ambient) CopyFrom(ctx context.Context, table pgx.Identifier, columns []string, rows pgx.CopyFromSource) (int64, error) {
	q, outside := a.route(ctx)
	defer outside.Release()
	return q.CopyFrom(ctx, table, columns, rows)
}
