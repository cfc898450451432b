// Package ambient finds where the statements of code that has only a context are to run: in a callback's
// transaction, through the Reader of a read phase, or on the pool. Package uow and package uowsql share it.
package ambient

import (
	"context"

	"github.com/pguow/pguow/internal/admission"
	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/querier"
	"github.com/pguow/pguow/internal/setting"
)

// Router belongs to one DB, and is the key under which a context names its place in that DB's units.
type Router struct {
	Pool     admission.Pool
	Settings func(context.Context) (setting.List, error)
}

// Context is the context of a callback or a read phase. It is a field of its handle, and so costs no allocation.
type Context struct {
	context.Context
	Router *Router
	Handle querier.Handle // nil hides that of an outer Context
}

// Value implements [context.Context].
func (c *Context) Value(key any) any {
	if key == any(c.Router) {
		return c.Handle
	}
	return c.Context.Value(key)
}

// Handle returns that of the function which ctx came from, even if it has ended, or else nil.
// A callback's is a [Unit].
func (r *Router) Handle(ctx context.Context) querier.Handle {
	h, _ := ctx.Value(r).(querier.Handle)
	return h
}

// Outside returns ctx without its handle.
func (r *Router) Outside(ctx context.Context) context.Context {
	if r.Handle(ctx) == nil {
		return ctx
	}
	return &Context{Context: ctx, Router: r}
}

// Route returns ctx's handle, or else outside. It refuses a second connection to a callback.
func (r *Router) Route(ctx context.Context, outside *Session) querier.Handle {
	h := r.Handle(ctx)
	if _, inCallback := h.(Unit); inCallback {
		return h
	}
	if err := r.refuseNested(ctx, "here, pass on the callback's context"); err != nil {
		return &refused{err: err}
	}
	if h == nil {
		return outside
	}
	return h
}

// RefuseForeign returns ErrNested in a callback, for a transaction that is not its unit's.
func (r *Router) RefuseForeign(ctx context.Context) error {
	return r.refuseNested(ctx, "this *sql.Tx began outside the callback, so begin it inside")
}

func (r *Router) refuseNested(ctx context.Context, advice string) error {
	if err := admission.RefuseNested(ctx, r.Pool.Live); err != nil {
		return failure.Worded(err.Error()+"; "+advice, err)
	}
	return nil
}

// refused is a handle that admits nobody, and so is asked for nothing else.
type refused struct {
	querier.Handle
	turn querier.Turn
	err  error
}

func (r *refused) Turn() *querier.Turn         { return &r.turn }
func (r *refused) Admit(context.Context) error { return r.err }

// Entry is what uow.Ambient is made of. Package uowsql converts one back, so uow need export no more.
type Entry[DB any] struct {
	db     DB
	router *Router
}

// NewEntry returns the Entry of db.
func NewEntry[DB any](db DB, router *Router) *Entry[DB] { return &Entry[DB]{db, router} }

// DB returns the one that e was made for.
func (e *Entry[DB]) DB() DB { return e.db }

// Router returns that DB's.
func (e *Entry[DB]) Router() *Router { return e.router }
