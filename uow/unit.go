package uow

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/hooks"
	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/live"
	"github.com/pguow/pguow/internal/locks"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/retry"
)

// unit is one outermost unit of work, across its attempts.
type unit struct {
	live.Unit
	mark    live.Mark
	ctx     unitContext
	db      *DB
	options Options
	job     job
	policy  retry.Policy

	lockTimeout string // as the server takes it
	attempts    int
	learned     []locks.Request // found on the way by attempts that had to restart
	hooks       hooks.List      // of the current attempt; txn.mu guards it during the callback
	callersOwn  bool            // the current attempt's error is the caller's, not ours

	slow       *time.Timer
	loggedSlow atomic.Bool
	seen       observation
}

func (db *DB) run(ctx context.Context, o Options, j job) (err error) {
	name := db.nameOf(o, j.site)
	if err := j.check(o); err != nil {
		return named(name, err)
	}
	if err := refuseNested(ctx, db.main.live); err != nil {
		return err
	}
	if err := db.admit(ctx); err != nil {
		return named(name, err)
	}
	defer db.dismiss()

	u := &unit{db: db, options: o, job: j, policy: *cmp.Or(o.Retry, &db.config.Retry), lockTimeout: db.lockTimeout}
	u.Name, u.Site, u.Pool, u.Started = name, j.site, db.main.live, time.Now()
	u.mark.Unit, u.ctx = &u.Unit, unitContext{u.beginReport(ctx), &u.Unit}
	if o.LockTimeout != 0 {
		u.lockTimeout = setting(o.LockTimeout)
	}
	u.mark.Run(func() { err = u.run(&u.ctx) })
	return err
}

func (j job) check(o Options) error {
	if j.write == nil && !j.oneFlight {
		return errNilCallback
	}
	return o.check()
}

var errAbandoned = errors.New("uow: the unit panicked or its goroutine exited")

// run makes the attempts, and then runs the hooks of the last one.
func (u *unit) run(ctx context.Context) (err error) {
	defer u.enter(live.Done)
	err = errAbandoned
	defer func() { u.endReport(err) }()
	defer func() { u.runHooks(ctx, err) }()

	result := retry.Do(ctx, u.policy, func(ctx context.Context) error {
		err := u.observedAttempt(ctx)
		if err == errRehearsed { //nolint:errorlint // never wrapped
			err = u.observedAttempt(ctx)
		}
		if err != nil {
			u.enter(live.BackingOff)
		}
		return err
	})
	if _, gaveUp := result.(*failure.GaveUp); result != nil && (gaveUp || !u.callersOwn) { //nolint:errorlint // retry.Do's own
		return named(u.Name, result)
	}
	return result
}

// attempt takes the phases in order. Whatever happens, it returns holding nothing.
func (u *unit) attempt(ctx context.Context) (err error) {
	u.attempts++
	u.hooks, u.callersOwn = hooks.List{}, false
	u.Update(func(s *live.State) { s.Attempt, s.Locks = u.attempts, nil })

	if err := u.read(ctx); err != nil {
		return err
	}
	plan, err := u.plan()
	if err != nil {
		return err
	}
	t, err := u.connect(ctx)
	if err != nil {
		return err
	}
	defer func() { err = t.release(ctx, err) }()

	if u.job.oneFlight {
		return t.apply(ctx, plan, u.job.writes)
	}
	if err := t.open(ctx, plan); err != nil {
		return err
	}
	if err := t.call(ctx); err != nil {
		return err
	}
	return t.commit(ctx)
}

// plan orders the locks that open the attempt.
func (u *unit) plan() (locks.Plan, error) {
	requests := append(u.job.requests(u.options), u.learned...)
	plan, err := u.db.planLocks(requests, u.options.Isolation, u.options.ReadOnly)
	if err == nil && u.job.oneFlight {
		err = plan.Enforce(requests)
	}
	u.Update(func(s *live.State) { s.Locks = slices.Clip(requests) })
	return plan, err
}

func (j job) requests(o Options) []locks.Request {
	var fromState lockorder.Set
	if j.locks != nil {
		fromState = j.locks()
	}
	return requestsOf(o.Locks, fromState)
}

func requestsOf(sets ...lockorder.Set) []locks.Request {
	var requests []locks.Request
	for _, set := range sets {
		requests = slices.Grow(requests, len(set))
		for _, l := range set {
			requests = append(requests, locks.RequestOf(l))
		}
	}
	return requests
}

func (db *DB) planLocks(requests []locks.Request, isolation pgx.TxIsoLevel, readOnly bool) (locks.Plan, error) {
	plan, err := locks.NewPlan(requests)
	switch {
	case err != nil:
		return nil, err
	case plan.HasAdvisory() && strictness(isolation) > 1:
		return nil, locks.ErrAdvisoryIsolation
	case plan.HasRows() && readOnly:
		return nil, errors.New("PostgreSQL refuses row locks in a read-only transaction: drop ReadOnly, or the locks")
	}
	return plan, db.tables.Admit(plan)
}

func (u *unit) runHooks(ctx context.Context, outcome error) {
	u.enter(live.Hooks)
	if reflect.ValueOf(&u.hooks).Elem().IsZero() { // none was registered
		return
	}
	u.hooks.Timeout = u.db.config.HookTimeout
	u.hooks.OnError = u.hookFailed
	u.hooks.Run(u.seen.report.BeginStep(ctx, live.Hooks), outcome)
}

func (u *unit) hookFailed(ctx context.Context, err error) {
	u.seen.report.HookFailed(summarize(err))
	if report := u.db.config.OnHookError; report != nil {
		report(ctx, err)
		return
	}
	u.db.logger().ErrorContext(ctx, "uow: hook failed", "unit", u.Name, "site", u.Site.String(), "error", failure.Loggable(err))
}

// named puts a unit's name before an error of ours.
func named(name string, err error) error {
	return &worded{fmt.Sprintf("uow: unit %q: %s", name, strings.TrimPrefix(err.Error(), "uow: ")), []error{err}}
}
