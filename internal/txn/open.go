package txn

import (
	"context"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/locks"
	"github.com/pguow/pguow/internal/setting"
	"github.com/pguow/pguow/internal/sqltext"
	"github.com/pguow/pguow/internal/wire"
)

// Open begins the transaction and takes the locks of plan, in one round trip. On Citus it may first have to find their rows.
func (t *Txn) Open(ctx context.Context, plan locks.Plan) error {
	finds, err := t.fit(ctx, plan)
	if err != nil {
		return err
	}
	return t.open(ctx, plan, finds)
}

// Learn makes the connection's Server tell the truth, unless the transaction has begun.
func (t *Txn) Learn(ctx context.Context) error {
	if t.opening.Begun() {
		return nil
	}
	if err := t.conn.Learn(ctx); err != nil {
		return t.Fail(err)
	}
	return nil
}

// fit is [locks.Plan.On].
func (t *Txn) fit(ctx context.Context, plan locks.Plan) (finds []locks.Step, err error) {
	if err := t.Learn(ctx); err != nil {
		return nil, err
	}
	return plan.On(t.conn.Server)
}

func (t *Txn) open(ctx context.Context, plan locks.Plan, finds []locks.Step) error {
	if len(finds) > 0 {
		if err := t.listen(ctx, wire.AppendLocks(t.appendOpening(nil, wire.Setting), finds...)); err != nil {
			return err
		}
	}
	if err := t.listen(ctx, t.openingWith(plan, 0)); err != nil {
		return err
	}
	t.held.Declare(plan)
	return plan.Finish(func(steps ...locks.Step) error { return t.listen(ctx, wire.AppendLocks(nil, steps...)) })
}

// appendOpening adds what is left of the opening.
func (t *Txn) appendOpening(steps []wire.Step, kind wire.Kind) []wire.Step {
	if t.opening.Done() {
		return steps
	}
	return t.settings.ShareWithLockTimeout(t.opening.AppendSteps(steps, kind, (*identify)(t)), t.conn)
}

// openingWith returns the steps that end with plan's locks taken, with room for more.
func (t *Txn) openingWith(plan locks.Plan, more int) []wire.Step {
	steps := make([]wire.Step, 0, 3+len(t.opening.Settings)+len(plan)+more)
	steps = wire.AppendPlan(t.appendOpening(steps, wire.Setting), plan)
	if t.Hurried() {
		steps = append(steps, wire.Step{SQL: setting.EndHurry, Kind: wire.Control, Result: (*endHurry)(t)})
		steps = setting.List{}.ShareWithLockTimeout(steps, t.conn)
	}
	return steps
}

// Hurried reports whether the opening's Hurry has been the lock timeout so far.
func (t *Txn) Hurried() bool { return t.opening.Hurry != 0 }

// LockTimeout returns the transaction's own, if the server has told it.
func (t *Txn) LockTimeout() time.Duration { return t.id.LockTimeout }

type endHurry Txn

func (t *endHurry) Read(results pgx.BatchResults) error {
	_, err := results.Exec()
	if err == nil {
		t.opening.Hurry = 0
	}
	return err
}

func (*endHurry) Explain(err error) error { return err }

// listen is send for steps that may wait long. If ctx ends, the server has let go of its locks before it returns.
func (t *Txn) listen(ctx context.Context, steps []wire.Step) error {
	if err := t.Settle(ctx, t.conn.SendAndListen(ctx, steps).Err, true); err != nil {
		return err
	}
	return ctx.Err() // they ran, but a cancel request may be on its way
}

// Begin sends what is left of the opening, and the queue.
func (t *Txn) Begin(ctx context.Context) error { return t.sendAhead(ctx, t.dequeue(anyStep), "") }

func (t *Txn) sendAhead(ctx context.Context, steps []wire.Step, next string) error {
	steps, err := t.ahead(ctx, steps, next, false)
	if err != nil {
		return err
	}
	return t.send(ctx, steps)
}

// lead puts what is left of the opening before steps, or sends it if it is to go apart. It first sends
// the statements that must precede the transaction's snapshot, such as LOCK TABLE, which the opening would take.
func (t *Txn) lead(ctx context.Context, steps []wire.Step, apart bool) ([]wire.Step, error) {
	for !t.opening.Done() {
		i := slices.IndexFunc(steps, func(s wire.Step) bool { return !s.IsControl() })
		if i < 0 {
			if len(steps) == 0 || t.opening.Begun() && len(t.opening.Settings) == 0 { // an inner unit's must not overtake those
				break
			}
			i = 0
		}
		if err := t.Learn(ctx); err != nil {
			return nil, err
		}
		first, all := sqltext.TakesNoSnapshot(steps[i].SQL)
		if !first {
			opening := t.appendOpening(make([]wire.Step, 0, 2+len(t.opening.Settings)+len(steps)), wire.Fence)
			if apart {
				return steps, t.send(ctx, opening)
			}
			return append(opening, steps...), nil
		}
		// A savepoint among the steps before it could undo the settings that follow.
		if err := t.Settle(ctx, t.opening.SendWithoutSnapshot(ctx, t.conn, steps[i].SQL, !all || i > 0 || steps[i].IsControl()), true); err != nil {
			return nil, err
		}
		if steps[i].Kind == wire.Direct {
			break
		}
		if err := t.send(ctx, slices.Clip(steps[:i+1])); err != nil {
			return nil, err
		}
		steps = steps[i+1:]
	}
	return steps, nil
}
