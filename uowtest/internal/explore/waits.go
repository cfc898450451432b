package explore

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
)

const (
	firstPoll   = time.Millisecond // most statements have ended by then
	slowestPoll = 20 * time.Millisecond
)

// settle waits until the actor rests and the server is still: each statement
// has ended, or is blocked by an actor.
func (r *run) settle(ctx context.Context, a *actor) error {
	r.cycle = nil
	now := time.Now()
	deadline, pause := now.Add(r.stepTimeout), firstPoll
	nextPoll := now.Add(pause)
	for {
		if r.failure != nil {
			return r.failure
		}
		if err := ctx.Err(); err != nil {
			return err
		}
		version := r.version
		if a.resting() {
			busy := r.find((*session).busy)
			if len(busy) == 0 {
				return nil
			}
			wereBlocked := !slices.ContainsFunc(busy, func(s *session) bool { return s.blockers == nil })
			if wereBlocked && pause == firstPoll || passed(nextPoll) {
				if still, err := r.poll(ctx, busy); still || err != nil {
					return err
				}
				pause = min(pause*3/2, slowestPoll)
			}
		}
		if passed(deadline) {
			return r.hang(a)
		}
		if passed(nextPoll) {
			nextPoll = time.Now().Add(pause)
		}
		if version == r.version {
			r.waitUntil(nextPoll)
		}
	}
}

// poll asks the server who blocks the busy sessions, and reports whether they
// will all stay blocked until an actor moves.
func (r *run) poll(ctx context.Context, busy []*session) (still bool, err error) {
	version, pids := r.version, pidsOf(busy)
	var blockers, again map[uint32][]uint32
	err = r.ask(ctx, func(ctx context.Context) (err error) {
		blockers, err = blockingPids(ctx, r.monitor, pids)
		again = blockers
		// An answer about several backends is not of one instant.
		if err == nil && len(pids) > 1 && len(blockers) == len(pids) {
			again, err = blockingPids(ctx, r.monitor, pids)
		}
		return err
	})
	if err != nil || version != r.version || !maps.EqualFunc(blockers, again, slices.Equal) {
		return false, err
	}

	still = true
	for _, s := range busy {
		s.blockers = r.find(func(other *session) bool {
			return other.actor != r.checker && slices.Contains(blockers[s.pid], other.pid)
		})
		if len(s.blockers) < len(blockers[s.pid]) {
			s.blockers = nil // a stranger, such as autovacuum, will move on by itself
		}
		still = still && s.blockers != nil
	}
	if !still || shortestCycle(busy, func(s *session) []*session { return s.blockers }) == nil {
		return still, nil
	}
	return r.confirmCycle(ctx, busy)
}

// ask uses the monitor connection. Cancelling it would close that connection.
func (r *run) ask(ctx context.Context, question func(context.Context) error) error {
	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), adminTimeout)
	defer cancel()
	if err := r.unlocked(func() error { return question(ctx) }); err != nil {
		return fmt.Errorf("asking the server about the actors' locks: %w", err)
	}
	return nil
}

func pidsOf(sessions []*session) (pids []uint32) {
	for _, s := range sessions {
		pids = append(pids, s.pid)
	}
	return pids
}

// blockingPids leaves out the backends that are not blocked.
func blockingPids(ctx context.Context, conn *pgx.Conn, pids []uint32) (map[uint32][]uint32, error) {
	rows, _ := conn.Query(ctx, `
		SELECT DISTINCT pid, blocker
		FROM unnest($1::int[]) pid, unnest(pg_blocking_pids(pid) || pg_safe_snapshot_blocking_pids(pid)) blocker
		ORDER BY 1, 2`, pids)
	blockers := map[uint32][]uint32{}
	var pid, blocker uint32
	_, err := pgx.ForEachRow(rows, []any{&pid, &blocker}, func() error {
		blockers[pid] = append(blockers[pid], blocker)
		return nil
	})
	return blockers, err
}

func (r *run) blockersOf(a *actor) (set actorSet) {
	for _, s := range r.sessions {
		if s.actor == a {
			for _, blocker := range s.blockers {
				set = set.with(blocker.actor.index)
			}
		}
	}
	return set
}
