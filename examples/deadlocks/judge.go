package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/pguow/pguow/examples/deadlocks/internal/stage"
	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
)

type outcome string

const (
	froze          outcome = "froze"      // nothing can move, and the server sees no deadlock
	deadlocked     outcome = "deadlocked" // a request failed with 40P01
	refused        outcome = "refused"    // a request failed with uow.ErrNested
	lostAnUpdate   outcome = "lost an update"
	madeDuplicates outcome = "made duplicates"
	leftAnOrphan   outcome = "left an orphan"
	blockedTraffic outcome = "blocked traffic"
	frozeTraffic   outcome = "froze traffic" // users of other rows got no connection
	recovered      outcome = "recovered"     // committed, after a deadlock
	committed      outcome = "committed"     // with no deadlock, and the data is right
	failed         outcome = "failed"        // in some way that no form is meant to
)

type observation struct {
	outcome  outcome
	evidence string
}

// judge names the worst thing that happened. It does not know what the form was meant to do.
func judge(ctx context.Context, e exhibit, s *service, p performance, seen stage.Result) observation {
	if seen.Freeze != nil {
		return observation{froze, describe(*seen.Freeze)}
	}
	errs := slices.Concat(p.requests, p.traffic)
	victims, nested := count(errs, isDeadlock), count(errs, isNested)
	for _, err := range errs {
		if err != nil && !errors.Is(err, errDeclined) && !isDeadlock(err) && !isNested(err) {
			return observation{failed, err.Error()}
		}
	}
	served := count(p.requests, func(err error) bool { return err == nil })
	audit := e.check(ctx, s, served)
	inTraffic := func(seen []bool) int { return count(seen[len(seen)-len(p.traffic):], func(is bool) bool { return is }) }
	kept, starved := inTraffic(seen.Blocked), inTraffic(seen.Starved)

	tally := fmt.Sprintf("%d of %d served", served, len(p.requests))
	if declined := count(p.requests, func(err error) bool { return errors.Is(err, errDeclined) }); declined > 0 {
		tally += fmt.Sprintf(", %d declined", declined)
	}
	switch {
	case errors.Is(audit, errWrongData):
		return observation{cmp.Or(e.damage, failed), audit.Error()}
	case audit != nil:
		return observation{failed, audit.Error()}
	case victims > 0:
		return observation{deadlocked, fmt.Sprintf("the server aborted %d of %d with 40P01", victims, len(errs))}
	case nested > 0:
		return observation{refused, "uow.ErrNested, at once"}
	case kept > 0:
		return observation{blockedTraffic, fmt.Sprintf("%d of %d other users waited for its locks", kept, len(p.traffic))}
	case starved > 0:
		return observation{frozeTraffic, fmt.Sprintf("%d of %d other users waited for a connection", starved, len(p.traffic))}
	case seen.Deadlocked:
		return observation{recovered, tally + ", after a 40P01"}
	case len(p.traffic) > 0:
		return observation{committed, tally + "; no other user waited"}
	}
	return observation{committed, tally}
}

func describe(f stage.Freeze) string {
	text := fmt.Sprintf("%d of %d connections held: %d idle in transaction", f.Lent, f.PoolSize, f.IdleInTransaction)
	if f.WaitForLock > 0 {
		text += fmt.Sprintf(", %d on a lock", f.WaitForLock)
	}
	if f.WaitForPool > 0 {
		text += fmt.Sprintf("; %d callers wait for one", f.WaitForPool)
	}
	return text
}

func isDeadlock(err error) bool { return retry.Classify(err) == retry.Deadlock }
func isNested(err error) bool   { return errors.Is(err, uow.ErrNested) }

func count[T any](items []T, match func(T) bool) (n int) {
	for _, item := range items {
		if match(item) {
			n++
		}
	}
	return n
}
