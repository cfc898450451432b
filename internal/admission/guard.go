package admission

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/multitracer"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/callsite"
	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/live"
)

// Guard adds the guard to the tracer of cfg.
func Guard(cfg *pgxpool.Config) {
	switch tracer := cfg.ConnConfig.Tracer.(type) {
	case guard:
	case nil:
		cfg.ConnConfig.Tracer = guard{}
	default:
		cfg.ConnConfig.Tracer = multitracer.New(tracer, guard{})
	}
}

// Guarded reports whether the guard is among the tracers of pool.
func Guarded(pool *pgxpool.Pool) bool {
	tracer, _ := pool.Config().ConnConfig.Tracer.(pgxpool.AcquireTracer)
	return guards(tracer)
}

func guards(tracer pgxpool.AcquireTracer) bool {
	if several, ok := tracer.(*multitracer.Tracer); ok {
		return slices.ContainsFunc(several.PoolAcquireTracers, guards)
	}
	_, is := tracer.(guard)
	return is
}

// guard is a pgx tracer, because only a tracer runs before the wait for a connection.
type guard struct{}

func (guard) TraceQueryStart(ctx context.Context, _ *pgx.Conn, _ pgx.TraceQueryStartData) context.Context {
	return ctx
}

func (guard) TraceQueryEnd(context.Context, *pgx.Conn, pgx.TraceQueryEndData) {}

func (guard) TraceAcquireStart(ctx context.Context, pool *pgxpool.Pool, _ pgxpool.TraceAcquireStartData) context.Context {
	if waitIn(ctx, pool) != nil {
		return ctx // a unit's own, or guarded twice
	}
	from := Pool{Pgx: pool, Live: live.Of(pool)}
	if err := RefuseNested(ctx, from.Live); err != nil {
		return refusal{ctx, err}
	}
	w := startWait(ctx, from, time.Duration(from.Live.AcquireTimeout.Load()))
	w.direct = true
	return w
}

func (guard) TraceAcquireEnd(ctx context.Context, pool *pgxpool.Pool, data pgxpool.TraceAcquireEndData) {
	if w := waitIn(ctx, pool); w != nil && w.direct {
		w.end()
		if data.Conn != nil {
			w.from.Live.Lend(data.Conn, callsite.Capture())
		}
	}
}

func (guard) TraceRelease(pool *pgxpool.Pool, data pgxpool.TraceReleaseData) {
	live.Of(pool).Return(data.Conn)
}

// refusal is a finished context: the pool returns its Err to the caller.
type refusal struct {
	context.Context
	err error
}

var finished = func() chan struct{} {
	c := make(chan struct{})
	close(c)
	return c
}()

func (refusal) Done() <-chan struct{} { return finished }
func (r refusal) Err() error          { return r.err }

// RefuseNested returns ErrNested if ctx or this goroutine belongs to the callback of a unit of pool.
func RefuseNested(ctx context.Context, pool *live.Pool) error {
	if _, refused := ctx.(refusal); refused {
		return ctx.Err()
	}
	if pool.Callbacks.Load() == 0 { // spares a walk of the stack
		return nil
	}
	u := enclosing(ctx, pool, calling)
	if u == nil {
		return nil
	}
	u.Refusals.Add(1)
	err := failure.Worded(fmt.Sprintf("uow: unit %q asked its pool for a second connection at %v: "+
		"use the Tx (it is a Runner too), or move the call to Read or AfterCommit", u.Name, callsite.Capture()), failure.ErrNested)
	pool.Refusal.Store(&err)
	return err
}

func calling(phase live.Phase) bool { return phase == live.Calling }

// InCallback reports whether ctx or this goroutine belongs to the callback of a unit of pool.
func InCallback(ctx context.Context, pool *live.Pool) bool {
	return enclosing(ctx, pool, calling) != nil
}

// InUnit is InCallback for any phase of a unit.
func InUnit(ctx context.Context, pool *live.Pool) bool {
	return enclosing(ctx, pool, func(phase live.Phase) bool { return phase != live.Done }) != nil
}

// enclosing returns a unit of pool, in a fitting phase, that ctx or this goroutine belongs to.
func enclosing(ctx context.Context, pool *live.Pool, fits func(live.Phase) bool) *live.Unit {
	// A hook's context names its finished unit, and under that perhaps the one that matters.
	for c, ok := ctx.Value(pool).(*UnitContext); ok; c, ok = c.Context.Value(pool).(*UnitContext) {
		if fits(c.Unit.State().Phase) {
			return c.Unit
		}
	}
	mark := live.OnStack(func(m *live.Mark) bool { return m.Unit != nil && m.Unit.Uses(pool) && fits(m.Unit.State().Phase) })
	if mark == nil {
		return nil
	}
	return mark.Unit
}

// UnitContext carries a unit, under the key of each pool that it uses.
type UnitContext struct {
	context.Context
	Unit *live.Unit
}

// Value implements [context.Context].
func (c *UnitContext) Value(key any) any {
	if pool, ok := key.(*live.Pool); ok && c.Unit.Uses(pool) {
		return c
	}
	return c.Context.Value(key)
}
