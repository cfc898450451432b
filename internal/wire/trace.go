package wire

import (
	"context"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/multitracer"
	"github.com/jackc/pgx/v5/pgconn"
)

// blindToBatches returns the tracers in tracer that would miss a statement which travels in a batch.
func blindToBatches(tracer pgx.QueryTracer) (blind []pgx.QueryTracer) {
	switch tracer := tracer.(type) {
	case *multitracer.Tracer:
		for _, each := range tracer.QueryTracers {
			blind = append(blind, blindToBatches(each)...)
		}
	case nil, pgx.BatchTracer:
	default:
		blind = append(blind, tracer)
	}
	return blind
}

// TraceStart tells those tracers of a caller's single statement that is about to travel in a batch.
func (c *Conn) TraceStart(ctx context.Context, sql string, args []any) context.Context {
	for _, tracer := range c.tracers {
		ctx = tracer.TraceQueryStart(ctx, c.Pgx, pgx.TraceQueryStartData{SQL: sql, Args: args})
	}
	return ctx
}

// TraceEnd follows TraceStart, with its context.
func (c *Conn) TraceEnd(ctx context.Context, tag pgconn.CommandTag, err error) {
	for _, tracer := range c.tracers {
		tracer.TraceQueryEnd(ctx, c.Pgx, pgx.TraceQueryEndData{CommandTag: tag, Err: err})
	}
}
