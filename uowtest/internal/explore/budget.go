package explore

import (
	"cmp"
	"context"
	"fmt"
	"time"
)

const (
	// A search of at most smallSearch schedules skips none. A larger one skips none of its first fullStart,
	// nor any with one interruption. Only a run shows what actors do to the Go variables that they share.
	smallSearch = 1000
	fullStart   = 100

	// After its latest finding, a search that is not sure to finish has this many schedules, and this share of Timeout.
	graceSchedules = 1000
	graceShare     = 8

	// largestSize is where counting a search's schedules stops.
	largestSize = 100_000
)

// cutShort ends a search before it is complete.
type cutShort string

func (c cutShort) Error() string { return string(c) }

// budget decides how long a search goes on.
type budget struct {
	begun   time.Time
	started int   // schedules, with those that could not be repeated
	covered int   // every schedule with fewer interruptions has been tried
	lengths []int // the most steps that each actor has taken
	size    int   // the schedules that such actors have, if none ever waits

	foundAt    time.Time // of the latest finding with a new cause
	foundAfter int       // the schedules started by then
}

func (x *search) deadline() time.Time { return x.begun.Add(x.scenario.Timeout) }

func (x *search) outOfTime() error {
	return x.stop(fmt.Sprintf("it reached Timeout (%s)", x.scenario.Timeout))
}

func (x *search) checkTime(ctx context.Context) error {
	switch {
	case passed(x.deadline()):
		return x.outOfTime()
	case !x.foundAt.IsZero() && time.Since(x.foundAt) > x.scenario.Timeout/graceShare && !x.canFinish():
		return x.stop(foundEnough)
	}
	return ctx.Err()
}

const foundEnough = "it has a finding and is too large to finish soon"

// spend accounts for one more schedule.
func (x *search) spend(ctx context.Context) error {
	switch x.started++; {
	case x.started > x.scenario.MaxSchedules:
		return x.stop(fmt.Sprintf("it reached MaxSchedules (%d)", x.scenario.MaxSchedules))
	case !x.foundAt.IsZero() && x.started > x.foundAfter+graceSchedules && !x.canFinish():
		return x.stop(foundEnough)
	}
	return x.checkTime(ctx)
}

// canFinish reports whether even a search that skips nothing would, at its pace so far.
func (x *search) canFinish() bool {
	pace := time.Since(x.begun) / time.Duration(x.started)
	return x.strategy != adaptive || x.size <= smallSearch ||
		x.size <= min(x.scenario.MaxSchedules, largestSize) && pace*time.Duration(x.size) < x.scenario.Timeout
}

func (x *search) stop(why string) error {
	switch x.covered {
	case 0:
	case 1:
		why += ", having tried every schedule in which no actor is interrupted"
	default:
		why += fmt.Sprintf(", having tried every schedule in which actors are interrupted fewer than %d times. To ask for no more, set Interruptions: %d", x.covered, x.covered-1)
	}
	return cutShort(why)
}

// measure updates the size of the search from one of its schedules.
func (x *search) measure(steps []step) {
	lengths, grew := make([]int, len(x.names)), false
	for _, s := range steps {
		lengths[s.actor]++
	}
	for i, n := range x.lengths {
		grew = grew || lengths[i] > n
		x.lengths[i] = max(n, lengths[i])
	}
	if grew && x.size <= largestSize {
		x.size = countSchedules(x.lengths, -1, cmp.Or(x.scenario.Interruptions, maxSteps), largestSize)
	}
}

// countSchedules counts the orders of actors with so many steps left, and stops once it has more than enough.
func countSchedules(left []int, last, interruptions, enough int) (count int) {
	going := last >= 0 && left[last] > 0
	for actor := range left {
		allowed := interruptions
		if going && actor != last {
			allowed--
		}
		if left[actor] > 0 && allowed >= 0 && count <= enough {
			left[actor]--
			count += countSchedules(left, actor, allowed, enough-count)
			left[actor]++
		}
	}
	return max(count, 1)
}
