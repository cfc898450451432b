package admission

import (
	"errors"
	"fmt"
	"math"
	"sync"

	"golang.org/x/sync/semaphore"

	"github.com/pguow/pguow/internal/failure"
)

// Quotas limits how many units of each name hold a connection. The zero value is ready to use.
type Quotas struct {
	mu     sync.Mutex
	byName map[string]*shares
}

// shares is a whole of which a unit with the limit n takes an nth, so units of one name may differ in theirs.
type shares struct {
	*semaphore.Weighted
	users int // holding or waiting
}

const whole = math.MaxInt64

// Quota is the limit of one unit. The zero value is none.
type Quota struct {
	of    *Quotas
	name  string
	limit int
}

// For returns the quota of a unit. A limit of zero is none.
func (q *Quotas) For(name string, limit int) Quota { return Quota{q, name, limit} }

// Reached reports whether a unit would have to wait for q just now.
func (q Quota) Reached() bool {
	if q.limit == 0 {
		return false
	}
	q.of.mu.Lock()
	defer q.of.mu.Unlock()
	s := q.of.byName[q.name]
	return s != nil && s.users >= q.limit
}

func (q Quota) share() int64 { return whole / int64(q.limit) }

// take waits its turn, first come first served.
func (q Quota) take(w *wait) error {
	if q.limit == 0 {
		return nil
	}
	err := q.count(+1).Acquire(w, q.share())
	if err != nil {
		q.count(-1)
	}
	if errors.Is(err, failure.ErrPoolExhausted) {
		return fmt.Errorf("its MaxConcurrent of %d is reached: %w", q.limit, err)
	}
	return err
}

func (q Quota) giveBack() {
	if q.limit > 0 {
		q.count(-1).Release(q.share())
	}
}

func (q Quota) count(users int) *shares {
	q.of.mu.Lock()
	defer q.of.mu.Unlock()
	s := q.of.byName[q.name]
	if s == nil {
		if s = (&shares{Weighted: semaphore.NewWeighted(whole)}); q.of.byName == nil {
			q.of.byName = make(map[string]*shares)
		}
		q.of.byName[q.name] = s
	}
	if s.users += users; s.users == 0 {
		delete(q.of.byName, q.name)
	}
	return s
}
