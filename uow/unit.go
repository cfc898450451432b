package uow

import (
	"cmp"
	"context"
	"errors"

	"github.com/pguow/pguow/internal/admission"
	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/live"
	"github.com/pguow/pguow/internal/locks"
	"github.com/pguow/pguow/internal/observe"
	"github.com/pguow/pguow/internal/setting"
	"github.com/pguow/pguow/retry"
)

// unit is one outermost unit of work, across its attempts.
type unit struct {
	db      *DB
	options Options
	job     job
	policy  retry.Policy
	watch   observe.Unit
	mark    live.Mark
	ctx     admission.UnitContext

	configured, settings setting.List // the Config's, and all
	learned              locks.Learned
	last                 result
}

// result is what an attempt leaves behind, besides its error.
type result struct {
	hooks      hookList
	callersOwn bool // the error is the caller's, not ours
	fallBack   bool // it failed on the replica
	unknown    bool // nobody knows whether it committed
}

func (db *DB) run(ctx context.Context, o Options, j job) (err error) {
	name := db.nameOf(o, j.site)
	if err := j.check(o); err != nil {
		return named(name, err)
	}
	if err := admission.RefuseNested(ctx, db.main.Live); err != nil {
		return err
	}
	u := &unit{db: db, options: o, job: j, policy: *cmp.Or(o.Retry, &db.config.Retry)}
	if u.configured, u.settings, err = db.config.settings(ctx, o, nil); err != nil {
		return named(name, err)
	}
	if err := db.admit(ctx); err != nil {
		return named(name, err)
	}
	defer db.dismiss()

	u.mark.Unit = &u.watch.Unit
	u.ctx = admission.UnitContext{Context: u.watch.Begin(ctx, &db.watch, name, j.site), Unit: u.mark.Unit}
	u.mark.Run(func() { err = u.run(&u.ctx) })
	return err
}

// run makes the attempts, and then runs the hooks of the last one.
func (u *unit) run(ctx context.Context) (err error) {
	err = failure.ErrAbandoned
	defer func() { u.watch.End(err, u.last.unknown) }()
	defer func() { u.runHooks(ctx, err) }()

	result := retry.Do(ctx, u.policy, func(ctx context.Context) error {
		for {
			if again, err := u.watchedAttempt(ctx); !again {
				return err
			}
		}
	})
	if _, gaveUp := result.(*failure.GaveUp); result != nil && (gaveUp || !u.last.callersOwn) { //nolint:errorlint // retry.Do's own
		return named(u.watch.Name, result)
	}
	return result
}

// errRehearsed discards a first attempt for uowtest.RetryOnce.
var errRehearsed = errors.New("uow: first attempt discarded")

// watchedAttempt makes an attempt, and reports whether another follows that the retry policy does not count.
func (u *unit) watchedAttempt(ctx context.Context) (again bool, err error) {
	ctx, u.last = u.watch.BeginAttempt(ctx), result{}
	err = failure.ErrAbandoned
	defer func() { err = u.watch.EndAttempt(ctx, err) }()
	if err := u.attempt(ctx); err != errRehearsed { //nolint:errorlint // never wrapped
		return u.last.fallBack, err
	}
	return true, nil
}

// attempt takes the phases in order. Whatever happens, it returns holding nothing.
func (u *unit) attempt(ctx context.Context) (err error) {
	if err := u.read(ctx); err != nil {
		return err
	}
	a := u.newAttempt(ctx)
	defer func() {
		err = a.release(ctx, err)
		u.last.fallBack = a.fallsBack(ctx, err)
	}()
	if err := a.open(ctx); err != nil || u.job.isApply() {
		return err
	}
	if err := a.call(); err != nil {
		return err
	}
	return a.commit(ctx)
}

func (u *unit) limits() setting.Limits {
	return setting.Limits{Lock: cmp.Or(u.options.LockTimeout, u.db.config.LockTimeout), Idle: u.db.config.IdleTimeout, Unit: u.watch.Name}
}
