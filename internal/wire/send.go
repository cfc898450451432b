package wire

import (
	"context"
	"errors"
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/outcome"
)

// Report says how far some steps got.
type Report struct {
	Left   int   // steps that were not heard to succeed; they are the last ones
	Err    error // names the step at fault. With none left, it came after the last answer
	Unsent bool  // the last step never left this process
}

// Send runs steps, of which none is Direct, and may change the slice. It takes one round trip
// unless their kinds forbid that. If ctx ends, pgx hangs up.
func (c *Conn) Send(ctx context.Context, steps []Step) Report {
	defer c.Finished(ctx)
	steps, r := c.SendAhead(ctx, steps)
	if r.Err != nil || len(steps) == 0 {
		return r
	}
	c.sending++
	r = c.trip(ctx, steps)
	c.sending--
	return r
}

// SendAhead runs those of steps that cannot share a round trip with the last one, and returns the
// rest for Start. It may change the slice.
func (c *Conn) SendAhead(ctx context.Context, steps []Step) ([]Step, Report) {
	c.sending++
	steps, r := c.sendAhead(ctx, steps)
	c.sending--
	return steps, r
}

func (c *Conn) sendAhead(ctx context.Context, steps []Step) ([]Step, Report) {
	if c.Audit != nil {
		steps = c.Audit.Amend(steps)
	}
	for i := range steps {
		if s := &steps[i]; s.Kind == Statement || s.Kind == Direct {
			if err := s.rewrite(ctx, c.Pgx); err != nil {
				return nil, c.refuse(ctx, steps, s.Explain(err), s.Kind == Direct)
			}
		}
		if !steps[i].IsControl() {
			c.tag(&steps[i])
		}
	}
	steps, r := c.rehearse(ctx, steps)
	for n := c.together(steps); r.Err == nil && n < len(steps); n = c.together(steps) {
		r = c.trip(ctx, steps[:n])
		if r.Err == nil && c.Status() == outcome.Idle { // the rest would commit by itself
			r.Err = failure.ErrEscaped
		}
		steps = steps[n:]
		r.Left, r.Unsent = r.Left+len(steps), true
	}
	return steps, r
}

// refuse reports a step that cannot be sent. If the caller reads its answer, that fails no other step.
func (c *Conn) refuse(ctx context.Context, steps []Step, err error, direct bool) Report {
	left := len(steps)
	if direct {
		n := slices.IndexFunc(steps, func(s Step) bool { return s.Kind == Direct })
		r := c.Send(ctx, steps[:n])
		if left = r.Left + len(steps) - n; r.Err != nil {
			err = r.Err
		}
	}
	return Report{Left: left, Err: err, Unsent: true}
}

// together returns how many of the first steps can share a round trip.
func (c *Conn) together(steps []Step) int {
	fence, savepoint := 0, false
	for i, s := range steps {
		switch {
		case s.Kind == Solo:
			return max(i, 1)
		case s.Kind >= Fence:
			fence, savepoint = i+1, savepoint || s.Kind == Savepoint
		case s.IsControl() || fence == 0:
		case c.prepares(s) || !c.encodes(s),
			savepoint && s.isUsers() && c.mode == pgx.QueryExecModeSimpleProtocol: // there the server parses all at once
			return fence
		}
	}
	return len(steps)
}

// trip runs steps that can share a round trip.
func (c *Conn) trip(ctx context.Context, steps []Step) Report {
	if c.Audit != nil {
		c.Audit.Awaits(steps[0])
		defer c.Audit.Awaits(Step{Kind: Direct})
	}
	if s := steps[0]; s.Kind == Solo {
		if _, err := c.Pgx.Exec(ctx, s.SQL, s.Args...); err != nil {
			return Report{Left: 1, Err: s.Explain(err)}
		}
		return Report{}
	}
	results, r := c.Start(ctx, steps)
	if r.Err == nil {
		r.Err = results.Close()
	}
	return r
}

// Start sends what SendAhead has left, and reads the answers up to the first Direct step.
// Unless that fails, the caller reads the rest, closes the results and calls Finished.
func (c *Conn) Start(ctx context.Context, steps []Step) (pgx.BatchResults, Report) {
	c.sending++
	started := c.withStart(steps)
	all := c.withEnd(started)
	batch := c.batch.of(all)
	c.sparePrepare(batch, all)
	results := c.Pgx.SendBatch(ctx, batch)
	c.sending--
	idle := !c.Pgx.PgConn().IsBusy() && !c.Pgx.IsClosed() // so it awaits no answer
	if len(started) > len(steps) {
		_, _ = results.Exec() // pgx repeats an error for the next answer
	}

	for i, s := range steps {
		if c.Audit != nil {
			c.Audit.Awaits(s)
		}
		if s.Kind == Direct {
			return results, Report{Left: len(steps) - i}
		}
		if err := s.read(results); err != nil {
			if _ = results.Close(); errors.Is(err, failure.ErrLost) { // the answer made no sense
				c.Close(ctx)
			}
			_, preprocessing := errors.AsType[pgx.ErrPreprocessingBatch](err)
			unsent := i == 0 && (idle || preprocessing || pgconn.SafeToRetry(err))
			return nil, Report{Left: len(steps) - i, Err: c.blame(steps, i, unsent, err), Unsent: unsent}
		}
	}
	return results, Report{}
}
