package explore

import (
	"cmp"
	"context"
	"fmt"
	"regexp"
	"slices"

	"github.com/jackc/pgx/v5"
)

// wait is one edge of a deadlock.
type wait struct {
	session *session
	lock    string // what it waits for, in words
	sql     string // the statement that waits, which may be one of a batch
}

// rowOrKey describes a wait for a transaction, when no lock shows what for.
const rowOrKey = "a row or a unique key"

// conflicts lists the pairs of lock modes that exclude each other, from the
// table "Conflicting Lock Modes" in PostgreSQL's manual.
var conflicts = map[string][]string{
	"AccessShareLock":          lockModes[7:],
	"RowShareLock":             lockModes[6:],
	"RowExclusiveLock":         lockModes[4:],
	"ShareUpdateExclusiveLock": lockModes[3:],
	"ShareLock":                slices.Concat(lockModes[2:4], lockModes[5:]),
	"ShareRowExclusiveLock":    lockModes[2:],
	"ExclusiveLock":            lockModes[1:],
	"AccessExclusiveLock":      lockModes,
}

var lockModes = []string{
	"AccessShareLock", "RowShareLock", "RowExclusiveLock", "ShareUpdateExclusiveLock",
	"ShareLock", "ShareRowExclusiveLock", "ExclusiveLock", "AccessExclusiveLock",
}

// lock is a row of pg_locks.
type lock struct {
	Pid     uint32
	Object  string // the same for all locks on one thing
	Type    string
	Table   string
	Mode    string
	Granted bool
	SQL     string
}

// confirmCycle sets r.cycle if the actors wait in a circle for locks that are
// held. If one of them only stands behind another in a queue, that is no
// deadlock: the server reorders the queue after deadlock_timeout, so it is not still.
func (r *run) confirmCycle(ctx context.Context, busy []*session) (still bool, err error) {
	version, pids := r.version, pidsOf(r.sessions)
	var locks []lock
	err = r.ask(ctx, func(ctx context.Context) (err error) {
		rows, _ := r.monitor.Query(ctx, `
			SELECT pid, (locktype, database, relation, page, tuple, virtualxid, transactionid, classid, objid, objsubid)::text,
				locktype, coalesce((SELECT relname::text FROM pg_class WHERE oid = relation), ''), mode, granted,
				coalesce(CASE WHEN NOT granted THEN (SELECT query FROM pg_stat_get_activity(l.pid)) END, '')
			FROM pg_locks l WHERE pid = ANY ($1::int[])`, pids)
		locks, err = pgx.CollectRows(rows, pgx.RowToStructByPos[lock])
		return err
	})
	if err != nil || version != r.version {
		return false, err
	}
	// The server may have reordered a queue meanwhile.
	var blockers map[uint32][]uint32
	pids = pidsOf(busy)
	err = r.ask(ctx, func(ctx context.Context) (err error) {
		blockers, err = blockingPids(ctx, r.monitor, pids)
		return err
	})
	if err != nil || version != r.version || len(blockers) < len(pids) {
		return false, err
	}

	cycle := shortestCycle(busy, func(s *session) []*session {
		wanted, ok := awaited(locks, s.pid)
		return slices.DeleteFunc(slices.Clone(s.blockers), func(blocker *session) bool {
			return ok && !slices.ContainsFunc(locks, func(held lock) bool {
				return held.Pid == blocker.pid && held.Granted && held.Object == wanted.Object && slices.Contains(conflicts[wanted.Mode], held.Mode)
			})
		})
	})
	for _, s := range cycle {
		w := wait{session: s, lock: describeWait(locks, s.pid), sql: s.last.text}
		if wanted, _ := awaited(locks, s.pid); wanted.SQL != "" && wanted.SQL[0] != '<' { // "<disabled>" without track_activities
			w.sql = wanted.SQL
		}
		r.cycle = append(r.cycle, w)
	}
	r.untangled = r.untangled || cycle == nil
	return cycle != nil, nil
}

var reportedWait = regexp.MustCompile(`Process (\d+) waits for \w+ on (\w+)`)

// reportedCycle reads a deadlock from the detail of the server's own error. If
// that is in another language or involves a stranger, it gives only the victim, with no lock.
func reportedCycle(victim *session, detail string) (cycle []wait) {
	edges := reportedWait.FindAllStringSubmatch(detail, -1)
	for _, edge := range edges {
		for _, s := range victim.actor.stage.find(func(s *session) bool { return fmt.Sprint(s.pid) == edge[1] }) {
			what := map[string]string{"relation": "a table lock", "advisory": "an advisory lock"}[edge[2]]
			cycle = append(cycle, wait{session: s, lock: cmp.Or(what, rowOrKey), sql: s.last.text})
		}
	}
	if len(cycle) == 0 || len(cycle) < len(edges) {
		return []wait{{session: victim}}
	}
	return cycle
}

func awaited(locks []lock, pid uint32) (lock, bool) {
	for _, l := range locks {
		if l.Pid == pid && !l.Granted {
			return l, true
		}
	}
	return lock{}, false
}

func describeWait(locks []lock, pid uint32) string {
	// The first in line for a row holds a tuple lock, and waits for the owner's transaction.
	for _, l := range locks {
		if l.Pid == pid && l.Type == "tuple" {
			return "a row of " + l.Table
		}
	}
	switch wanted, _ := awaited(locks, pid); wanted.Type {
	case "":
		return "a safe snapshot"
	case "relation":
		return "the table " + wanted.Table
	case "advisory":
		return "an advisory lock"
	case "transactionid", "spectoken":
		return rowOrKey
	default:
		return "a lock of type " + wanted.Type
	}
}

// shortestCycle returns sessions each of which waits for the actor of the next,
// and the last for that of the first. An actor frees nothing while it waits, on
// whichever of its connections, so this also sees what the server cannot.
func shortestCycle(waiting []*session, blockers func(*session) []*session) []*session {
	waiting = slices.SortedStableFunc(slices.Values(waiting), func(a, b *session) int { return a.actor.index - b.actor.index })
	waitsFor := func(s *session, a *actor) bool {
		return slices.ContainsFunc(blockers(s), func(blocker *session) bool { return blocker.actor == a })
	}
	var shortest []*session
	for _, start := range waiting {
		seen := map[*session]bool{start: true}
		for paths := [][]*session{{start}}; len(paths) > 0; paths = paths[1:] {
			path := paths[0]
			last := path[len(path)-1]
			if waitsFor(last, start.actor) && (shortest == nil || len(path) < len(shortest)) {
				shortest = path
			}
			for _, next := range waiting {
				if !seen[next] && waitsFor(last, next.actor) {
					seen[next] = true
					paths = append(paths, append(slices.Clip(path), next))
				}
			}
		}
	}
	return shortest
}
