// Package lockcheck is the engine of uowtest.CheckLocks.
//
// Triggers tell the client, in notices, which rows a unit changes. An audit puts those in order with
// the unit's locks and savepoints, a ledger keeps what it holds, and the checker judges by the lock
// order each row that it took out of turn. A row is known by its table and ctid, so no value of it is
// ever read, and the server alone decides which rows a key names.
package lockcheck

import (
	"context"
	"fmt"
	"reflect"
	"slices"
	"sync"
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/live"
	"github.com/pguow/pguow/internal/locks"
	"github.com/pguow/pguow/internal/wire"
)

// checker is the [observe.Auditor] of one pool. It lasts as long as the pool, and rests while it has no tests.
type checker struct {
	mu       sync.Mutex
	database *database // nil while there are no tests
	tests    []*test
	order    order
}

// Watch checks the units on pool until t ends.
func Watch(t testing.TB, pool *pgxpool.Pool) error {
	d, err := join(pool.Config())
	if err != nil {
		return err
	}
	if err := d.refresh(context.Background()); err != nil {
		_ = d.leave() // it would only repeat the cause
		return err
	}
	auditor := &live.Of(pool).Auditor
	auditor.CompareAndSwap(nil, &checker{order: order{}})
	c, _ := auditor.Load().(*checker)

	c.mu.Lock()
	defer c.mu.Unlock()
	if reflect.ValueOf(t).Comparable() && slices.ContainsFunc(c.tests, func(known *test) bool { return known.t == t }) {
		return d.leave()
	}
	watching := newTest(t)
	c.database, c.tests = d, append(c.tests, watching)
	t.Cleanup(func() {
		c.forget(watching)
		if err := d.leave(); err != nil {
			t.Logf("uowtest: CheckLocks: %v", err)
		}
	})
	return nil
}

func (c *checker) forget(ended *test) {
	c.mu.Lock()
	defer c.mu.Unlock()
	ended.reportUnwatched(c.database.catalog.Load())
	if c.tests = slices.DeleteFunc(c.tests, func(t *test) bool { return t == ended }); len(c.tests) == 0 {
		c.database = nil
	}
}

func (c *checker) watched() *database {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.database
}

// tell calls fn for the tests that the caller may be working for.
func (c *checker) tell(ctx context.Context, fn func(*test)) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, t := range owners(ctx, c.tests) {
		fn(t)
	}
}

// Prepare catches up with the tables. A failure must not change what the unit does: a test may have stopped the server.
func (c *checker) Prepare(ctx context.Context) {
	d := c.watched()
	if d == nil {
		return
	}
	if err := d.refresh(ctx); err != nil && ctx.Err() == nil {
		c.tell(ctx, func(t *test) { t.note(fmt.Sprintf("a unit ran with no look for new tables: %v", err)) })
	}
	if busy := d.catalog.Load().busy(); len(busy) > 0 {
		c.tell(ctx, func(t *test) { t.noteUnwatched(busy) })
	}
}

// Learn judges earlier units again if a table turns out to have a rank.
func (c *checker) Learn(requests []locks.Request) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, r := range requests {
		if table := r.Declaration(); table != nil && c.order.learn(table) {
			for _, t := range c.tests {
				t.judgeAgain(c.order)
			}
		}
	}
}

// Follow judges when the unit gives back its connection, however its transaction has ended.
func (c *checker) Follow(ctx context.Context, unit *live.Unit, conn *wire.Conn) (end func()) {
	d := c.watched()
	if d == nil {
		return nil
	}
	a := &audit{token: d.triggers.token, catalog: d.catalog.Load(), unit: unit}
	ear, err := earOf(conn)
	if err != nil {
		c.tell(ctx, func(t *test) { t.fail(err.Error(), "CheckLocks: "+err.Error()) })
		return nil
	}
	conn.Audit = a
	ear.Store(a)
	return func() {
		conn.Audit = nil
		ear.Store(nil)
		found := a.end()
		if found.stale {
			d.stale.Store(true)
		}
		if len(found.waits) > 0 || len(found.keyless) > 0 {
			c.tell(ctx, func(t *test) { t.hear(found, c.order) })
		}
	}
}
