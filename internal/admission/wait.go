package admission

import (
	"cmp"
	"context"
	"fmt"
	"math"
	"time"

	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/locks"
	"github.com/pguow/pguow/internal/setting"
)

// Wait returns when the unit may take a connection. A line that stands still for the unit's
// lock timeout ends it as the server would, and one that moves too slowly with ErrPoolExhausted.
func (t *Ticket) Wait(ctx context.Context) (err error) {
	ls := t.of
	if ls == nil {
		return nil
	}
	ls.mu.Lock()
	if t.number == 0 {
		t.register()
	}
	if ls.route(t) {
		ls.unlock()
		return nil
	}
	t.ctx = ctx
	table := t.in.target.Table()
	ls.advance(t.in) // it may be behind one-trip units that only lacked an idle connection
	ls.unlock()

	t.Watcher.InLine(ctx, table)
	defer func() { t.Watcher.OutOfLine(err) }()
	timer := time.NewTimer(0)
	defer timer.Stop()
	for {
		select {
		case <-t.woken:
			return nil
		case <-ctx.Done():
			return fmt.Errorf("waiting in line for a lock on %s: %w", table, ctx.Err())
		case <-timer.C:
		}
		left, err := t.timeLeft()
		if err != nil {
			return err
		}
		timer.Reset(left)
	}
}

// lockTimeout is the unit's, or negative for none.
func (t *Ticket) lockTimeout() time.Duration {
	return cmp.Or(t.LockTimeout, time.Duration(t.of.sessionLimit.Load()), setting.DefaultLockTimeout)
}

// stillIn returns since when t has waited in l for a lock that nobody got.
func (t *Ticket) stillIn(l *line) time.Time { return latest(t.joined, latest(l.moved, l.excused)) }

// lacksConnection reports whether l waits for the pool: its key is free, or those who could tell have no connection yet.
func (ls *Lines) lacksConnection(l *line) bool {
	return !l.contended() || !l.blocked() && (l.seated > 0 || ls.onServer == 0)
}

// timeLeft returns how long t may wait before it must look again, or why it may not.
func (t *Ticket) timeLeft() (left time.Duration, _ error) {
	t.of.mu.Lock()
	defer t.of.mu.Unlock()
	left = math.MaxInt64
	l := t.in
	if l == nil { // it has just been woken
		return left, nil
	}
	l.excuse(t.of.seatsMoved)
	still := time.Since(t.stillIn(l))
	if limit := t.lockTimeout(); t.of.lacksConnection(l) {
		if limit > 0 {
			left = max(limit-still, limit/10, scoutTick)
		}
		still = 0
	} else if limit > 0 {
		if left = limit - still; left <= 0 {
			timeout := &pgconn.PgError{Severity: "ERROR", SeverityUnlocalized: "ERROR", Code: "55P03", Message: "lock timeout"}
			return 0, &locks.Error{Table: l.target.Table(), Err: fmt.Errorf("%w after %v in line, %s", timeout, limit, l.describe())}
		}
	}
	limit := cmp.Or(t.AcquireTimeout, DefaultTimeout)
	waited := time.Since(latest(t.joined, t.resumed))
	switch {
	case limit < 0:
		return left, nil
	case waited < limit:
		return min(left, limit-waited), nil
	case still >= limit/2: // that is a wait for a lock, which has its own limit
		t.stalled = true
		return min(left, limit), nil
	case t.of.wouldHaveConnection(t):
		return min(left, limit), nil
	case t.stalled: // and so the time until now does not count
		t.stalled, t.resumed = false, time.Now()
		return min(left, limit), nil
	}
	t.Unit.Pool.Timeouts.Add(1)
	return 0, fmt.Errorf("%w: no turn within %v in the line for a lock on %s, %s",
		failure.ErrPoolExhausted, limit, l.target.Table(), l.describe())
}

// wouldHaveConnection reports whether the pool has room for t and all ahead of it. Without lines
// they would wait on the server, where AcquireTimeout does not apply.
func (ls *Lines) wouldHaveConnection(t *Ticket) bool {
	ahead := t.in.holders + t.in.going
	for _, other := range t.in.waiters {
		if other.number < t.number {
			ahead++
		}
		if ahead >= ls.size {
			return false
		}
	}
	return t.in.blocked()
}

// describe says who blocks, where that is known.
func (l *line) describe() string {
	blocker := "a transaction that is no unit of this pool, or has not declared it"
	switch {
	case l.holder != nil:
		blocker = fmt.Sprintf("unit %q at %v", l.holder.Name, l.holder.Site)
	case l.whole():
		blocker = "a lock on the whole table"
	case !l.taken || l.going > 0 && time.Since(l.moved) < hotKeyWait:
		blocker = "other units that want the same key"
	}
	return fmt.Sprintf("where %d wait behind %s", len(l.waiters)+l.seated, blocker)
}
