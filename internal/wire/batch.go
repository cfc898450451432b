package wire

import (
	"slices"

	"github.com/jackc/pgx/v5"
)

// batch is the memory of a connection's one open pgx.Batch. Using it again saves three allocations a round trip.
type batch struct {
	pgx      pgx.Batch
	queries  []pgx.QueuedQuery
	pointers []*pgx.QueuedQuery
}

func (b *batch) of(steps []Step) *pgx.Batch {
	b.forget()
	b.queries, b.pointers = slices.Grow(b.queries, len(steps)), slices.Grow(b.pointers, len(steps))
	for i, s := range steps {
		b.queries = append(b.queries, pgx.QueuedQuery{SQL: s.SQL, Arguments: s.Args})
		b.pointers = append(b.pointers, &b.queries[i])
	}
	b.pgx.QueuedQueries = b.pointers
	return &b.pgx
}

// forget lets go of the arguments, and of the memory if that is large.
func (b *batch) forget() {
	const maxKept = 32
	clear(b.queries)
	if *b = (batch{queries: b.queries[:0], pointers: b.pointers[:0]}); cap(b.queries) > maxKept {
		*b = batch{}
	}
}
