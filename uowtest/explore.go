package uowtest

import (
	"context"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/testenv/pgtest"
	"github.com/pguow/pguow/uowtest/internal/explore"
)

// Scenario is code that runs concurrently, and the data that it starts from.
type Scenario struct {
	// Schema is SQL that makes the tables and rows. Every schedule starts from its result.
	Schema string

	// Actors, at most 26, are any code that uses the given pool: pgx, sqlc,
	// database/sql or uow.New. Each is called once for every schedule, and must
	// send the same statements whenever it gets the same answers. Actors run one
	// at a time. An actor's error is no finding: it is shown in the schedule.
	// A large search cannot tell which steps share a Go variable; see [Explore].
	Actors map[string]func(context.Context, *pgxpool.Pool) error

	// Check, if set, runs after each schedule in which all actors returned. Its
	// error is a finding.
	Check func(context.Context, *pgxpool.Pool) error

	// MaxSchedules ends the search after this many schedules. Zero means 10,000.
	MaxSchedules int

	// Timeout ends the search after this long. Zero means 2 minutes.
	Timeout time.Duration

	// StepTimeout is how long a statement, the Go code after it, or Check may
	// take before it is reported as hanging. Zero means 10 seconds.
	StepTimeout time.Duration

	// Replay is a finding's token. If it is set, only that schedule runs.
	Replay string

	// Setup, if set, runs before Schema on the empty database that dsn names: a
	// migration tool, say. It runs again whenever that database is built anew.
	Setup func(ctx context.Context, dsn string) error

	// Interruptions, if positive, makes a search complete when it has tried all
	// schedules with at most so many. An interruption is a switch away from an
	// actor that could have gone on.
	Interruptions int
}

// Report is the result of a search.
type Report struct {
	Schedules int       // how many were run
	Complete  bool      // every schedule within Interruptions was tried, to its end or first finding, or can show nothing new
	Findings  []Finding // one for each cause
}

// Kind is the sort of a finding.
type Kind int

const (
	// Deadlock is a circle of actors that wait for each other's locks, even if a retry would recover from it.
	Deadlock = Kind(explore.Deadlock)
	// SecondConnection is an actor that asks its pool for a connection while it has a transaction open.
	SecondConnection = Kind(explore.SecondConnection)
	// BrokenInvariant is a schedule after which Check fails.
	BrokenInvariant = Kind(explore.BrokenInvariant)
)

// String names the kind in words.
func (k Kind) String() string { return explore.Kind(k).String() }

// Finding is a fault, with the shortest schedule found that leads to it.
type Finding struct {
	Kind     Kind
	Schedule []Step
	Replay   string // the token for Scenario.Replay

	text string
}

// String explains the fault and draws its schedule, with a column for each actor.
func (f Finding) String() string { return f.text }

// Step is a statement in a schedule.
type Step struct {
	Actor    string
	SQL      string   // without its arguments
	CallSite string   // such as "bank.go:41"
	WaitsFor []string // the actors that blocked it, if any
}

// Explore runs the actors on a real PostgreSQL under every order of their round
// trips, from fresh data each time, and returns what went wrong. Orders with few
// switches between actors come first. It cannot see a race within one statement
// or one batch.
//
// A search of more than 1,000 schedules runs those with the fewest interruptions,
// and then skips each order that makes no difference to the database or to its answers. One
// that has a finding and cannot finish stops soon.
//
// Findings do not fail t. A scenario that cannot be explored does: bad input, or
// an actor that hangs, panics, or behaves differently on replay.
func Explore(t testing.TB, s Scenario) Report {
	t.Helper()
	report, cutShort := search(t, s)
	if cutShort != "" {
		t.Logf("uowtest: the search was cut short after %d schedules: %s", report.Schedules, cutShort)
	}
	return report
}

// Verify explores the scenario, and fails t on any finding or if the search was cut short.
func Verify(t testing.TB, s Scenario) {
	t.Helper()
	report, cutShort := search(t, s)
	for _, f := range report.Findings {
		t.Errorf("uowtest: %s", f)
	}
	if cutShort != "" {
		t.Errorf("uowtest: the search was cut short after %d schedules: %s", report.Schedules, cutShort)
	}
}

// search gives no reason for an incomplete report if it has already failed t with one.
func search(t testing.TB, s Scenario) (report Report, cutShort string) {
	t.Helper()
	result, err := explore.Run(t.Context(), pgtest.ServerDSN(t), explore.Scenario(s))
	report = Report{Schedules: result.Schedules, Complete: result.CutShort == ""}
	for _, found := range result.Findings {
		f := Finding{Kind: Kind(found.Kind), Replay: found.Replay, text: found.Text}
		for _, statement := range found.Schedule {
			f.Schedule = append(f.Schedule, Step(statement))
		}
		report.Findings = append(report.Findings, f)
	}
	if err != nil {
		t.Errorf("uowtest: %v", err)
		return report, ""
	}
	for _, note := range result.Notes {
		t.Logf("uowtest: %s", note)
	}
	return report, result.CutShort
}
