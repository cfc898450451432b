package wire

import (
	"context"
	"slices"

	"github.com/jackc/pgx/v5/pgconn"
)

// The statements that begin and end a scratch transaction. Nothing in it has an effect.
const (
	BeginScratch = "BEGIN /* uow: to prepare */"
	EndScratch   = "ROLLBACK /* uow: prepared */"
)

// limitScratch frees the tables that were prepared against, should the connection be lost unnoticed.
// Nobody knows the scratch transaction's id, so nobody else would end it.
const limitScratch = "SET LOCAL idle_in_transaction_session_timeout = '5s'"

// rehearse lets pgx prepare the opening of a transaction under that opening's own settings, so
// that the server's lock_timeout bounds the wait for a table, and names resolve as they will later.
// It begins a scratch transaction with those settings, and returns steps that begin by ending it.
//
// Sending the real opening ahead would take two more round trips on a new connection, not one.
func (c *Conn) rehearse(ctx context.Context, steps []Step) ([]Step, Report) {
	if !slices.ContainsFunc(steps, func(s Step) bool { return s.Kind == Setting }) ||
		!slices.ContainsFunc(steps, func(s Step) bool { return !s.IsControl() && c.prepares(s) }) {
		return steps, Report{}
	}
	scratch := append([]Step{{SQL: BeginScratch}}, filter(steps, func(s Step) bool { return s.Kind == Setting })...)
	if err := c.SendUnprepared(ctx, append(scratch, Step{SQL: limitScratch})); err != nil {
		return nil, Report{Left: len(steps), Err: err, Unsent: true}
	}
	return slices.Insert(steps, 0, Step{SQL: EndScratch, Kind: Control}), Report{}
}

// SendUnprepared runs steps in exactly one round trip, past pgx's cache and tracer. It reads no Result.
func (c *Conn) SendUnprepared(ctx context.Context, steps []Step) error {
	defer c.Finished(ctx)
	var batch pgconn.Batch
	for _, s := range steps {
		if err := c.encoder.Build(c.Pgx.TypeMap(), nil, s.Args); err != nil {
			return s.Explain(err)
		}
		batch.ExecParams(s.SQL, c.encoder.ParamValues, nil, c.encoder.ParamFormats, nil)
	}
	results, done := c.Pgx.PgConn().ExecBatch(ctx, &batch), 0
	for results.NextResult() {
		if _, err := results.ResultReader().Close(); err == nil {
			done++
		}
	}
	err := results.Close()
	if err != nil && done < len(steps) {
		return steps[done].Explain(err)
	}
	return err
}
