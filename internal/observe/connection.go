package observe

import (
	"context"
	"slices"
	"time"

	"github.com/pguow/pguow/internal/explain"
	"github.com/pguow/pguow/internal/inquiry"
	"github.com/pguow/pguow/internal/live"
	"github.com/pguow/pguow/internal/locks"
	"github.com/pguow/pguow/internal/wire"
)

// Declared shows the locks that open the attempt, which now asks for its connection.
func (u *Unit) Declared(requests []locks.Request) {
	u.report.EndStep()
	if auditor, ok := u.auditor(); ok {
		auditor.Prepare(u.ctx)
		auditor.Learn(requests)
	}
	u.asked = time.Now()
	u.Update(func(s *live.State) { s.Phase, s.Locks = live.Acquiring, slices.Clip(requests) })
}

// InLine notes that the unit waits in the process for a lock on table.
func (u *Unit) InLine(ctx context.Context, table string) {
	u.Enter(live.InLine)
	u.report.BeginLine(ctx, table)
}

// OutOfLine ends that wait.
func (u *Unit) OutOfLine(err error) {
	u.report.EndLine(explain.Summarize(err))
	u.asked = time.Now()
	u.Enter(live.Acquiring)
}

// SteppedOut notes that the unit gives back its connection, to wait in line.
func (u *Unit) SteppedOut() {
	u.asked = time.Now()
	u.report.SteppedOut()
	u.report.Disconnected(u.asked.Sub(u.State().HeldSince))
}

// Found shows locks that were found on the way.
func (u *Unit) Found(requests []locks.Request) {
	if auditor, ok := u.auditor(); ok {
		auditor.Learn(requests)
	}
	u.Update(func(s *live.State) { s.Locks = append(s.Locks, requests...) })
}

// LockedSince reports a round trip for such locks.
func (u *Unit) LockedSince(start time.Time) { u.report.Locked(time.Since(start)) }

// Took notes that the unit has a connection of pool.
func (u *Unit) Took(pool *live.Pool) (now time.Time) {
	now = time.Now()
	u.Update(func(s *live.State) { s.Holds, s.HeldSince = pool, now })
	switch limit := u.config.SlowAfter; {
	case limit <= 0:
	case u.slow == nil:
		u.slow = time.AfterFunc(limit, u.logSlow)
	default:
		u.slow.Reset(limit)
	}
	return now
}

// GaveBack undoes Took.
func (u *Unit) GaveBack() {
	if end := u.endAudit; end != nil {
		u.endAudit = nil
		end()
	}
	if u.slow != nil {
		u.slow.Stop()
	}
	u.Update(func(s *live.State) { s.Holds, s.PID = nil, 0 })
}

func (u *Unit) logSlow() {
	if s := u.State(); s.Holds != nil && !u.loggedSlow.Swap(true) {
		u.config.Log().WarnContext(u.ctx, "uow: slow unit still holds its connection",
			"unit", u.Name, "site", u.Site.String(), "phase", string(s.Phase), "attempt", s.Attempt, "held", time.Since(s.HeldSince))
	}
}

// Connected is Took for the connection of the attempt's transaction.
func (u *Unit) Connected(conn *wire.Conn, pool *live.Pool) {
	u.report.Connected(u.Took(pool).Sub(u.asked))
	pg := conn.Pgx.PgConn()
	u.Update(func(s *live.State) {
		s.Phase, s.PID, s.XID = live.Opening, pg.PID(), "" // a pooler makes up this pid; Identified corrects it
		s.Server = live.Server{Addr: pg.Conn().RemoteAddr(), Database: u.config.Database}
	})
	if auditor, ok := u.auditor(); ok && pool == u.Pool {
		u.endAudit = auditor.Follow(u.ctx, &u.Unit, conn)
	}
}

// Identified notes how the server knows the transaction.
func (u *Unit) Identified(id inquiry.Identity) {
	u.Update(func(s *live.State) { s.PID, s.XID, s.Server.Run = id.PID, id.XID, id.ServerRun })
}

// Resolving notes that the server is being asked about a commit.
func (u *Unit) Resolving() { u.Enter(live.Resolving) }

// Opened notes that the declared locks are held, and that the callback runs.
func (u *Unit) Opened() { u.opened, _ = u.endOpening(live.Calling) }

func (u *Unit) endOpening(next live.Phase) (now, connected time.Time) {
	var declared bool
	u.Update(func(s *live.State) { s.Phase, connected, declared = next, s.HeldSince, len(s.Locks) > 0 })
	if now = time.Now(); declared && u.opened.IsZero() {
		u.report.Locked(now.Sub(connected))
	}
	return now, connected
}

// Releasing notes the end of the transaction, whose last answer came at heard.
// oneTrip says that its wait and its hold cannot be told apart.
func (u *Unit) Releasing(heard time.Time, oneTrip bool) {
	now, connected := u.endOpening(live.Releasing)
	if !u.opened.IsZero() {
		u.report.Held(now.Sub(u.opened))
	} else if oneTrip {
		u.report.Held(now.Sub(connected))
	}
	u.report.Disconnected(now.Sub(connected))
	u.tenure = u.Tenure()
	u.tenure.End()
	u.tenure.Until = heard
}
