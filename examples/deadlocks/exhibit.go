package main

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/uow"
)

// gallery has the cases, in the order of their files.
var gallery = []exhibit{
	poolQuery, taskTemplate, requiresNew, selfWait, stockTransfer, foreignKey,
	bulkUpsert, lostUpdate, payment, hugeUpdate, foreignCode, stuckRow,
}

// exhibit is one case: a mistake, and its fixes.
type exhibit struct {
	name, title string
	schema      string // run afresh for each form
	forms       []form
	// check audits the data, given how many requests returned nil. It reports damage as errWrongData.
	check  func(ctx context.Context, s *service, served int) error
	damage outcome // what wrong data is called here
}

// form is one way to write the case, and the load that it is put under.
type form struct {
	kind     kind
	title    string
	want     outcome
	poolSize int       // default 4
	alter    string    // SQL to run after the schema
	requests []request // concurrent; each starts when those before it have gone as far as they can
	workers  int       // how many requests may run at once; default all
	traffic  []request // other users, who start last and should not have to wait
	patient  bool      // see stage.Script
}

type kind string

const (
	broken  kind = "broken"
	stopgap kind = "stopgap" // it survives this load, but the mistake is still there
	fixed   kind = "fixed"
)

// service is what a request works with. Broken forms use pool, and fixed ones db, which runs on that pool.
type service struct {
	pool     *pgxpool.Pool
	db       *uow.DB
	readPool *pgxpool.Pool // a second pool on the same database
	gateway  *gateway
}

type request func(context.Context, *service) error

// querier is a pool, a transaction of either kind, or a uow.Reader.
type querier interface {
	QueryRow(ctx context.Context, sql string, args ...any) pgx.Row
}

var (
	// errDeclined is a request's proper "no", which is no failure.
	errDeclined  = errors.New("declined")
	errWrongData = errors.New("wrong data")
)

func times(n int, r request) []request { return slices.Repeat([]request{r}, n) }

// each makes a request for each input.
func each[T any](serve func(context.Context, *service, T) error, inputs ...T) []request {
	var requests []request
	for _, input := range inputs {
		requests = append(requests, func(ctx context.Context, s *service) error { return serve(ctx, s, input) })
	}
	return requests
}

// expect compares the number that sql returns with want.
func expect(ctx context.Context, s *service, what string, want int, sql string) error {
	var got int
	if err := s.pool.QueryRow(ctx, sql).Scan(&got); err != nil {
		return fmt.Errorf("counting %s: %w", what, err)
	}
	if got != want {
		return fmt.Errorf("%w: %s is %d, not %d", errWrongData, what, got, want)
	}
	return nil
}
