package live

import (
	"fmt"
	"maps"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"
	"weak"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/callsite"
)

// Pool is what pguow keeps beside a pgxpool.Pool, for as long as that lives.
type Pool struct {
	Waiters        atomic.Int64 // calls waiting for a connection
	Callbacks      atomic.Int64 // callbacks of units that are running
	Timeouts       atomic.Int64 // waits that ended in ErrPoolExhausted
	Resets         atomic.Int64 // times that it dropped its connections to leave a server
	AcquireTimeout atomic.Int64 // a time.Duration, for direct use of a guarded pool; zero: the default
	KnownUnguarded atomic.Bool  // there is no need to say so again
	NoLines        atomic.Bool  // tests only: every unit waits on the server
	RetryOnce      atomic.Bool  // tests only: discard each unit's first attempt
	Auditor        atomic.Value // tests only: an observe.Auditor

	Deadlocks, Retries Incidents

	Refusal atomic.Pointer[error] // the latest ErrNested, for a test to collect

	pool      weak.Pointer[pgxpool.Pool]
	mu        sync.Mutex
	lines     Lines
	borrowers map[*pgx.Conn]borrower // direct users of a guarded pool
}

type borrower struct {
	since time.Time
	stack callsite.Stack
	gone  <-chan struct{} // closed with the connection
}

var pools sync.Map // weak.Pointer[pgxpool.Pool] to *Pool

// Of returns the one Pool that belongs to pool.
func Of(pool *pgxpool.Pool) *Pool {
	key := weak.Make(pool)
	p, known := pools.Load(key)
	if !known {
		if p, known = pools.LoadOrStore(key, &Pool{pool: key, borrowers: make(map[*pgx.Conn]borrower)}); !known {
			runtime.AddCleanup(pool, func(key weak.Pointer[pgxpool.Pool]) { pools.Delete(key) }, key)
		}
	}
	return p.(*Pool)
}

// Lend records that code outside a unit took conn.
func (p *Pool) Lend(conn *pgx.Conn, stack callsite.Stack) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.forgetHijacked(1)
	p.borrowers[conn] = borrower{time.Now(), stack, conn.PgConn().CleanupDone()}
}

// forgetHijacked drops the borrowers that have taken their connection out of the pool, as a
// listener does. pgx does not report that. It shows when the connection closes, or when the
// pool has lent no more than the known connections, which are not among the borrowers.
func (p *Pool) forgetHijacked(known int32) {
	if len(p.borrowers) == 0 {
		return
	}
	if pool := p.pool.Value(); pool != nil && pool.Stat().AcquiredConns() <= known {
		clear(p.borrowers)
	}
	maps.DeleteFunc(p.borrowers, func(_ *pgx.Conn, b borrower) bool {
		select {
		case <-b.gone:
			return true
		default:
			return false
		}
	})
}

// Return undoes Lend.
func (p *Pool) Return(conn *pgx.Conn) {
	p.mu.Lock()
	defer p.mu.Unlock()
	delete(p.borrowers, conn)
}

// Holder is someone who has a connection.
type Holder struct {
	Unit  string // empty for direct use of the pool
	Phase Phase
	Since time.Time
	Site  string
	Wants []string // the tables of the declared locks that it has asked for
}

func (h Holder) String() string {
	age := time.Since(h.Since).Round(time.Millisecond)
	if h.Unit == "" {
		return fmt.Sprintf("direct use of the pool, for %v, at %s", age, h.Site)
	}
	text := fmt.Sprintf("unit %q in phase %s, for %v, at %s", h.Unit, h.Phase, age, h.Site)
	if len(h.Wants) > 0 {
		text += ", locking " + strings.Join(h.Wants, " and ")
	}
	return text
}

// Holders lists who has the pool's connections, oldest first.
func (p *Pool) Holders() []Holder {
	var holders []Holder
	for u := range Units() {
		if s := u.State(); s.Holds == p {
			holders = append(holders, Holder{u.Name, s.Phase, s.HeldSince, u.Site.String(), s.wanted()})
		}
	}
	p.mu.Lock()
	p.forgetHijacked(0)
	borrowers := slices.Collect(maps.Values(p.borrowers))
	p.mu.Unlock()
	for _, b := range borrowers {
		holders = append(holders, Holder{Since: b.since, Site: b.stack.String()})
	}
	slices.SortFunc(holders, func(a, b Holder) int { return a.Since.Compare(b.Since) })
	return holders
}
