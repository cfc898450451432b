package stage

import (
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/live"
)

// Freeze is a state from which no caller can move, and in which the server sees no deadlock.
type Freeze struct {
	PoolSize, Lent    int // connections, by the pool's count
	IdleInTransaction int // lent connections, by the server's
	WaitForLock       int // the same; each has waited longer than deadlock_timeout
	WaitForPool       int // callers
}

// session is the server's account of a lent connection.
type session struct {
	PID               uint32
	IdleInTransaction bool
	BlockedBy         []uint32
	Checked           bool // it has waited so long that the deadlock detector has run
}

const sessionsSQL = `
SELECT pid, state = 'idle in transaction', pg_blocking_pids(pid), EXISTS (
	SELECT FROM pg_locks l WHERE l.pid = a.pid AND NOT granted
	AND clock_timestamp() - waitstart > current_setting('deadlock_timeout')::interval + '250 ms')
FROM pg_stat_activity a WHERE pid = ANY($1)`

// view is the callers, the pool and the server at one moment. Only a view at rest is filled in.
type view struct {
	atRest                          bool
	unfinished, paused, waitForPool int
	poolSize, lent, inLine          int
	sessions                        []session
}

func (s *Stage) look(ctx context.Context, observer *pgx.Conn, pool *pgxpool.Pool) (view, error) {
	s.mu.Lock()
	before, pids := s.changes, slices.Collect(maps.Keys(s.holders))
	s.mu.Unlock()
	rows, _ := observer.Query(ctx, sessionsSQL, pids)
	sessions, err := pgx.CollectRows(rows, pgx.RowToStructByPos[session])
	if err != nil {
		return view{}, fmt.Errorf("asking the server who waits: %w", err)
	}
	stat := pool.Stat()
	_, inLine := live.Of(pool).Longest(0)

	s.mu.Lock()
	defer s.mu.Unlock()
	if s.changes != before {
		return view{}, nil
	}
	if len(sessions) != len(pids) {
		return view{}, fmt.Errorf("the server does not list the pool's sessions: connect to it directly, not through a pooler")
	}
	v := view{atRest: true, poolSize: int(stat.MaxConns()), lent: int(stat.AcquiredConns()), inLine: inLine, sessions: sessions}
	blocked := map[*caller]bool{}
	for _, session := range sessions {
		// A stranger's lock, such as autovacuum's, will pass.
		if slices.ContainsFunc(session.BlockedBy, func(pid uint32) bool { return s.holders[pid] != nil }) {
			blocked[s.holders[session.PID]] = true
		}
	}
	var starved []*caller
	for _, c := range s.callers {
		switch {
		case c.finished:
			continue
		case slices.Contains(s.paused, c):
			v.paused++
		case c.wantsConn && len(s.holders) == v.poolSize:
			v.waitForPool, starved = v.waitForPool+1, append(starved, c)
		case blocked[c]:
		case inLine > 0:
			inLine, blocked[c] = inLine-1, true
		default:
			return view{}, nil
		}
		v.unfinished++
	}
	for c := range blocked {
		c.sawBlocked = true
	}
	for _, c := range starved {
		c.sawStarved = true
	}
	return v, nil
}

// hasCycle strikes out the sessions that wait for none of the rest, until only circles are left.
func (v view) hasCycle() bool {
	left := map[uint32][]uint32{}
	for _, s := range v.sessions {
		left[s.PID] = s.BlockedBy
	}
	for range v.sessions {
		maps.DeleteFunc(left, func(_ uint32, blockers []uint32) bool {
			return !slices.ContainsFunc(blockers, func(pid uint32) bool { return len(left[pid]) > 0 })
		})
	}
	return len(left) > 0
}

// checkedByServer reports whether the deadlock detector has had its turn at every wait for a lock.
func (v view) checkedByServer() bool {
	return !slices.ContainsFunc(v.sessions, func(s session) bool { return len(s.BlockedBy) > 0 && !s.Checked })
}

func (v view) freeze() *Freeze {
	f := &Freeze{PoolSize: v.poolSize, Lent: v.lent, WaitForPool: v.waitForPool}
	for _, s := range v.sessions {
		if s.IdleInTransaction {
			f.IdleInTransaction++
		}
		if len(s.BlockedBy) > 0 {
			f.WaitForLock++
		}
	}
	return f
}
