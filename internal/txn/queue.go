package txn

import (
	"context"
	"slices"
	"strings"

	"github.com/pguow/pguow/internal/callsite"
	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/inquiry"
	"github.com/pguow/pguow/internal/querier"
	"github.com/pguow/pguow/internal/sqltext"
	"github.com/pguow/pguow/internal/wire"
)

// maxQueued is the most statements of the caller's that wait, and that travel together.
const maxQueued = 1000

// Write makes the step for a statement whose answer the caller does not need.
func Write(sql string, args []any, site callsite.Site) (wire.Step, error) {
	step := wire.Step{SQL: sql, Args: args, Site: site}
	switch kind := querier.Describe(sql, args).Kind; {
	case kind == sqltext.Control:
		return step, failure.ErrControl
	case kind == sqltext.Solo, strings.Contains(sql, "'search_path'"): // later statements must not be prepared before it has run
		step.Kind = wire.Solo
	}
	return step, nil
}

// Queue adds steps that will travel with the next statement, and reports whether it is time to Flush.
func (t *Txn) Queue(steps ...wire.Step) (full bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.first != nil {
		return false // they could never be sent
	}
	for _, s := range steps {
		if s.Site != 0 {
			t.queued++
			t.writes++ // even a query, whose answer nobody wants
			t.noteLocked(s.SQL, s.Kind == wire.Solo)
		}
	}
	if t.queue == nil {
		t.queue = make([]wire.Step, 0, len(steps)+3) // a few more, and COMMIT
	}
	t.queue = append(t.queue, steps...)
	return t.queued >= maxQueued
}

// noteLocked keeps what later decisions need to know of a statement of the caller's.
func (t *Txn) noteLocked(sql string, solo bool) {
	if solo {
		t.unchecked.Store(true) // it may be the name of a prepared COMMIT
	}
	if len(t.savepoints) > 0 && !sqltext.OnlyReads(sql) {
		t.writes++
	}
	t.mayNotify = t.mayNotify || t.opening.ReadOnly && inquiry.MayNotify(sql)
	if sqltext.MovesNames(sql) {
		t.moves++
	}
}

// dequeue takes the steps up to the last one that is due.
func (t *Txn) dequeue(due func(wire.Step) bool) (steps []wire.Step) {
	t.mu.Lock()
	defer t.mu.Unlock()
	n, left := len(t.queue), 0
	for ; n > 0 && !due(t.queue[n-1]); n-- {
		left++
	}
	steps, t.queue, t.queued = t.queue[:n], append([]wire.Step(nil), t.queue[n:]...), left
	for _, sp := range t.savepoints {
		sp.sent = true
	}
	return steps
}

func anyStep(wire.Step) bool  { return true }
func ours(s wire.Step) bool   { return s.Site == 0 }
func theirs(s wire.Step) bool { return s.Site != 0 }

// Flush sends the queue, and with it more.
func (t *Txn) Flush(ctx context.Context, more ...wire.Step) error {
	steps, err := t.arrange(ctx, append(t.dequeue(anyStep), more...), false)
	if err != nil {
		return err
	}
	return t.send(ctx, steps)
}

// ahead returns those of steps that can travel with the statement next, and sends any that cannot.
func (t *Txn) ahead(ctx context.Context, steps []wire.Step, next string, openApart bool) ([]wire.Step, error) {
	if t.opening.Done() && len(steps) <= maxQueued {
		return steps, nil
	}
	steps, err := t.arrange(ctx, append(steps, wire.Step{SQL: next, Kind: wire.Direct}), openApart)
	if err != nil {
		return nil, err
	}
	return steps[:len(steps)-1], nil
}

// arrange puts the opening before steps, and sends those that are too many for one round trip.
func (t *Txn) arrange(ctx context.Context, steps []wire.Step, openApart bool) ([]wire.Step, error) {
	steps, err := t.lead(ctx, steps, openApart)
	for i, n := 0, 0; err == nil && i < len(steps); i++ {
		if theirs(steps[i]) {
			n++
		}
		if n > maxQueued {
			steps, i, n, err = steps[i:], 0, 1, t.send(ctx, slices.Clip(steps[:i]))
		}
	}
	return steps, err
}
