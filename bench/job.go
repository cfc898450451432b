package main

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"

	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/optimistic"
)

// A job is one transaction's work, in a form that every contender can run:
// lock and check the claims, then send the updates and the inserts.
type job struct {
	claims           []claim // in table order
	updates, inserts []statement

	client   int
	attempts int          // counted by the contenders that read before they lock
	over     *atomic.Bool // the run has ended: a retry may be given up
}

func (j *job) writes(yield func(statement) bool) {
	for _, group := range [...][]statement{j.updates, j.inserts} {
		for _, s := range group {
			if !yield(s) {
				return
			}
		}
	}
}

// change adds a claim on rows of t, and an update for each.
func (j *job) change(t *table, keys, deltas []int64) {
	j.claims = append(j.claims, claim{t, keys, deltas})
	for i, key := range keys {
		j.updates = append(j.updates, statement{t.update, []any{deltas[i], key}})
	}
}

// A claim is rows of one table, in the order of the request, and what to add to each.
type claim struct {
	table        *table
	keys, deltas []int64
}

var (
	errMissing = errors.New("a row is missing")
	errShort   = errors.New("an amount would fall below zero")
)

// check is the decision that a transaction makes from the rows that it has read.
func (c claim) check(rows []row) error {
	if len(rows) != len(c.keys) {
		return errMissing
	}
	for _, r := range rows {
		if r.Amount+c.delta(r.ID) < 0 {
			return errShort
		}
	}
	return nil
}

func (c claim) delta(key int64) int64 { return c.deltas[slices.Index(c.keys, key)] }

// lock returns the statement that locks and reads the rows in key order.
func (c claim) lock() statement { return statement{c.table.locks[len(c.keys)], c.args()} }

func (c claim) read() statement { return statement{c.table.reads[len(c.keys)], c.args()} }

func (c claim) args() []any {
	args := make([]any, len(c.keys))
	for i, key := range c.keys {
		args[i] = key
	}
	return args
}

// row is a row of any table that is locked. Amount is an account's balance, an item's
// stock, or the number of a district's last order.
type row struct{ ID, Amount, Version int64 }

const maxClaim = 15

type table struct {
	ordered      lockorder.Table[int64]
	versioned    optimistic.Table[row, int64]
	update       *query
	locks, reads [maxClaim + 1]*query // by the number of keys
}

func newTable(name string) *table {
	t := &table{ordered: lockorder.NewTable[int64](name, "id")}
	t.versioned = optimistic.NewTable[row](t.ordered)
	t.update = newQuery("UPDATE " + name + " SET amount = amount + ? WHERE id = ?")
	for n := 1; n <= maxClaim; n++ {
		// A parameter for each key is the fast shape: the server plans "= ANY($1)" anew each time.
		read := fmt.Sprintf("SELECT id, amount, version FROM %s WHERE id IN (%s)", name, listOf(n, "?"))
		t.reads[n], t.locks[n] = newQuery(read), newQuery(read+" ORDER BY id FOR NO KEY UPDATE")
	}
	return t
}

func listOf(n int, item string) string { return strings.Join(slices.Repeat([]string{item}, n), ", ") }

type statement struct {
	*query
	args []any
}

// A query is one text in two spellings: with $1 for pgx, and with ? for the ORMs.
type query struct{ sql, ormSQL string }

func newQuery(ormSQL string) *query {
	parts := strings.Split(ormSQL, "?")
	for i := 1; i < len(parts); i++ {
		parts[i] = "$" + strconv.Itoa(i) + parts[i]
	}
	return &query{strings.Join(parts, ""), ormSQL}
}
