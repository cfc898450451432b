// Package explore runs concurrent database code under every order of its round trips.
//
// Each actor's connections are wrapped (session.go), so that a statement is sent
// only in the actor's turn (actor.go). A run gives out turns and asks the server
// who is blocked (run.go, waits.go). The search replays the start of an earlier
// run and then takes another turn (search.go), on restored data (snapshot.go).
//
// A large search skips schedules. From its runs it learns (learn.go) a model of
// what each step needs and does (model.go, state.go), given the tables that the
// SQL can reach (catalog.go). It then runs only what the model cannot tell (reduce.go).
package explore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"
)

const (
	defaultMaxSchedules = 10_000
	defaultTimeout      = 2 * time.Minute
	defaultStepTimeout  = 10 * time.Second

	maxActors = 26   // a token has a letter for each
	maxSteps  = 1000 // in one schedule
)

// Func is an actor or a check.
type Func = func(context.Context, *pgxpool.Pool) error

// Scenario is uowtest.Scenario, which documents the fields.
type Scenario struct {
	Schema        string
	Actors        map[string]Func
	Check         Func
	MaxSchedules  int
	Timeout       time.Duration
	StepTimeout   time.Duration
	Replay        string
	Setup         func(ctx context.Context, dsn string) error
	Interruptions int
}

// Result is what a search found.
type Result struct {
	Schedules int
	Findings  []Finding
	CutShort  string   // why some schedules were not tried; empty if all were
	Notes     []string // signs that the scenario tests less than it seems to, or slowly
}

// Run explores a scenario in a scratch database on the given server. With an
// error it returns what it had found by then.
func Run(ctx context.Context, serverDSN string, s Scenario) (Result, error) {
	if err := s.validate(); err != nil {
		return Result{CutShort: "the scenario is not valid"}, err
	}
	for wary, repeated := false, false; ; {
		x := newSearch(serverDSN, s)
		x.db.wary = wary
		result, err := x.run(ctx)
		d, diverged := errors.AsType[*divergence](err)
		switch {
		case errors.Is(err, errStale) && !wary:
			wary = true
		case diverged && !d.reordered && s.Replay == "" && !repeated:
			// The first schedule may have filled a process-wide cache, as an optimistic.Table's first use does.
			repeated = true
		default:
			return result, err
		}
	}
}

func newSearch(serverDSN string, s Scenario) *search {
	s.MaxSchedules = cmp.Or(s.MaxSchedules, defaultMaxSchedules)
	s.Timeout = cmp.Or(s.Timeout, defaultTimeout)
	s.StepTimeout = cmp.Or(s.StepTimeout, defaultStepTimeout)
	return &search{scenario: s, names: slices.Sorted(maps.Keys(s.Actors)), db: database{serverDSN: serverDSN, setup: s.Setup, schema: s.Schema}}
}

func (x *search) run(ctx context.Context) (Result, error) {
	err := x.explore(ctx)
	if err != nil {
		x.result.CutShort = "the search failed"
	}
	if x.db.slowness != nil {
		x.result.Notes = append(x.result.Notes, fmt.Sprintf("the database was built anew between schedules, which is slow: %v", x.db.slowness))
	}
	if x.model != nil && x.model.useless != "" {
		x.result.Notes = append(x.result.Notes, "no schedule could be skipped, since "+x.model.useless)
	}
	x.result.Findings = x.findings.distinct()
	return x.result, errors.Join(err, x.close())
}

func (s Scenario) validate() error {
	switch {
	case len(s.Actors) == 0 || len(s.Actors) > maxActors:
		return fmt.Errorf("the scenario has %d actors: give it from 1 to %d", len(s.Actors), maxActors)
	case s.MaxSchedules < 0 || s.Timeout < 0 || s.StepTimeout < 0:
		return errors.New("MaxSchedules, Timeout and StepTimeout cannot be negative: leave one zero for its default")
	case s.Interruptions < 0:
		return errors.New("Interruptions cannot be negative: leave it zero for no limit") //nolint:staticcheck // a field's name
	}
	for _, name := range slices.Sorted(maps.Keys(s.Actors)) {
		if name == "" {
			return errors.New("an actor has an empty name: reports need one")
		}
		if s.Actors[name] == nil {
			return fmt.Errorf("actor %q is nil: give it a function", name)
		}
	}
	return nil
}
