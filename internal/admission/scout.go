package admission

import (
	"context"
	"errors"
	"time"

	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/locks"
	"github.com/pguow/pguow/internal/setting"
	"github.com/pguow/pguow/internal/wire"
)

// The scout is a goroutine that runs while any unit is in line. It asks the server about the lines
// that stand still, all keys of a table at once, so that a unit whose own key comes free need not
// wait for a seat.

const (
	scoutTick    = 10 * time.Millisecond
	busyPause    = 100 * time.Millisecond // a unit of the line is at the server, and will probably tell first
	longestPause = 500 * time.Millisecond
)

// Prober asks which of the targets, all of one table, are taken. It does so under a unit's settings.
type Prober interface {
	Probe(ctx context.Context, targets []locks.Target) (taken []locks.Target, tableLocked bool)
}

// survey is one question to a Prober.
type survey struct {
	ctx     context.Context // of a unit in line, for the pool's hooks
	prober  Prober
	lines   []*line
	targets []locks.Target
}

func (ls *Lines) startScout() (stop func()) {
	ctx, stop := context.WithCancel(context.Background())
	go func() {
		pause, visited := time.NewTimer(scoutTick), time.Now()
		defer pause.Stop()
		for {
			select {
			case <-ctx.Done():
				return
			case <-pause.C:
			}
			started := time.Now()
			visit := started.Sub(visited) >= longestPause
			if visit {
				visited = started
			}
			surveys, crowded := ls.due(started, visit)
			for _, s := range surveys {
				ls.conduct(ctx, s)
			}
			// It leaves most of its connection's time, and of the lock on the lines, to units.
			pause.Reset(min(scoutTick+4*time.Since(started)+time.Duration(crowded)*5*time.Microsecond, longestPause/2))
		}
	}()
	return stop
}

// due returns the surveys to make. With visit, it also sends the head of one line to wait briefly:
// no probe finds a key free that other processes pass among themselves.
func (ls *Lines) due(now time.Time, visit bool) (surveys map[key]*survey, crowded int) {
	ls.mu.Lock()
	defer ls.unlock()
	surveys = make(map[key]*survey)
	var neglected *line
	for l := range ls.crowded {
		pause := l.pause
		if l.going+l.holders > 0 {
			pause = max(pause, busyPause)
		} else if visit && !l.whole() && pause >= busyPause && (neglected == nil || l.visited.Before(neglected.visited)) {
			neglected = l
		}
		if now.Sub(latest(l.moved, l.probed)) < pause {
			continue
		}
		table := key{l.key.scope, l.target.Whole().ID()}
		s := surveys[table]
		if s == nil {
			s = &survey{ctx: l.waiters[0].ctx, prober: l.waiters[0].Prober}
			surveys[table] = s
		}
		l.users++
		s.lines, s.targets = append(s.lines, l), append(s.targets, l.target)
	}
	if neglected != nil {
		neglected.visited = now
		ls.sendVisiting(neglected.waiters[0], shortVisit)
	}
	return surveys, len(ls.crowded)
}

func (ls *Lines) conduct(scout context.Context, s *survey) {
	ctx, cancel := context.WithCancel(context.WithoutCancel(s.ctx))
	defer cancel()
	defer context.AfterFunc(scout, cancel)()
	asked := time.Now()
	found, tableLocked := s.prober.Probe(ctx, s.targets)
	taken := make(map[locks.TargetID]bool, len(found))
	for _, target := range found {
		taken[target.ID()] = true
	}

	ls.mu.Lock()
	defer ls.unlock()
	now := time.Now()
	if tableLocked { // the waiters of its keys move to the table's line
		table := ls.use(s.lines[0].key.scope, s.targets[0].Whole())
		defer ls.drop(table)
		table.taken, taken[table.key.target] = true, true
	}
	for _, l := range s.lines {
		switch l.probed = now; {
		case l.moved.After(asked): // the finding is out of date
		case taken[l.key.target]:
			l.taken, l.pause = l.holders == 0, min(2*max(l.pause, scoutTick), longestPause)
		case tableLocked:
			l.taken = false
		default:
			l.move(now)
			ls.nudge(l)
		}
		ls.advance(l)
		ls.drop(l)
	}
}

// nudge lets the head of a line whose key is free try for it, whoever seemed to be in the way.
func (ls *Lines) nudge(l *line) {
	if len(l.waiters) > 0 && ls.holdsBack(l, l.waiters[0]) {
		ls.sendVisiting(l.waiters[0], shortVisit)
	}
}

// Probe is a [Prober]'s, on a connection of p. Only a locked table costs an error in the server's log.
// After any other error it reports all as free, so that the units meet that error themselves.
func (p Pool) Probe(ctx context.Context, settings setting.List, tag string, targets []locks.Target) (taken []locks.Target, tableLocked bool) {
	lease, err := p.Acquire(ctx, -1, Quota{}, nil)
	if err != nil {
		return nil, false
	}
	ctx, cancel := wire.Detach(ctx)
	defer cancel()
	defer lease.Release(ctx)
	if lease.Tag = tag; lease.Learn(ctx) != nil {
		return nil, false
	}
	plan := locks.Probe(targets)
	steps := settings.ShareWithLockTimeout(setting.ProbeSteps(glance, settings), lease.Conn)
	finds, err := plan.On(lease.Server)
	if len(finds) > 0 {
		steps, err = nil, lease.Send(ctx, wire.AppendLocks(steps, finds...)).Err
	}
	if err == nil {
		err = lease.Send(ctx, append(wire.AppendPlan(steps, plan), wire.Step{SQL: "ROLLBACK", Kind: wire.Control})).Err
	}
	switch _, unsure := errors.AsType[*locks.TakenError](err); {
	case unsure:
		return targets, false
	case err != nil:
		return nil, failure.Code(err) == "55P03"
	}
	return plan.Taken(), false
}
