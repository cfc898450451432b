package faults

import (
	"context"
	"errors"
	"net/url"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
)

func edited(t *testing.T, dsn string, edit func(*url.URL)) string {
	u, err := url.Parse(dsn)
	must(t, err)
	edit(u)
	return u.String()
}

func wrongPassword(u *url.URL) { u.User = url.UserPassword(u.User.Username(), "wrong") }

// through returns r with a DB that goes straight to dsn, and makes two attempts.
func (r *rig) through(dsn string) *rig {
	other := &rig{T: r.T, dsn: r.dsn, probe: r.probe}
	pool := kit.Pool(r.T, dsn+"&default_query_exec_mode=exec", func(c *pgxpool.Config) {
		c.BeforeConnect = func(context.Context, *pgx.ConnConfig) error {
			other.dials.Add(1)
			return nil
		}
		uow.Guard(c)
	})
	var err error
	other.db, err = uow.New(pool, uow.Config{Retry: retry.Policy{MaxAttempts: 2}})
	must(r.T, err)
	return other
}

func (r *rig) wantRefusedAtOnce(w way, says string) {
	r.Helper()
	o := r.write(r.Context(), w)
	if kit.Says(r.T, o.err, says); errors.Is(o.err, uow.ErrCommitUnknown) || retry.Classify(o.err) != retry.None || r.dials.Load() != 1 {
		r.Errorf("%s connected %d times and returned %v, want a final error at once", w.name, r.dials.Load(), o.err)
	}
}

func TestAWrongLoginBehindPgBouncerFailsAtOnce(t *testing.T) {
	t.Parallel()
	r := newRig(t, setup{})
	dsn := pgtest.PgBouncer(t, r.dsn)
	for _, w := range []way{doQueue, lazyExec, run, apply, modify} {
		r.through(edited(t, dsn, wrongPassword)).wantRefusedAtOnce(w, "authentication failed")
		r.through(edited(t, dsn, func(u *url.URL) { u.User = url.UserPassword("nobody", "x") })).wantRefusedAtOnce(w, "authentication failed")
		r.through(dsn+"&work_mem=1MB").wantRefusedAtOnce(w, "unsupported startup parameter")
		// PgBouncer passes any name on, and the server refuses it.
		r.through(edited(t, dsn, func(u *url.URL) { u.Path = "/absent" + strings.ToLower(w.name) })).wantRefusedAtOnce(w, "does not exist")
	}
	t.Run("its own password is wrong", func(t *testing.T) {
		newRig(t, setup{}).through(pgtest.PgBouncer(t, edited(t, r.dsn, wrongPassword))).wantRefusedAtOnce(doQueue, "authentication failed")
	})
	if !pgtest.CurrentPgBouncer() {
		return // 1.18 keeps the client waiting
	}
	// It has admitted the client, so the refusal is the answer to a statement. With no lifetime, it logs in for each.
	t.Run("its own password has been changed", func(t *testing.T) {
		for _, w := range []way{doQueue, run, apply} {
			r := newRig(t, setup{})
			through := r.through(pgtest.PgBouncer(t, r.dsn, "server_lifetime = 0"))
			must(t, through.db.Pool().Ping(t.Context()))
			r.exec(`ALTER ROLE current_user PASSWORD 'changed'`)
			through.wantRefusedAtOnce(w, "authentication failed")
		}
	})
}

func TestAFullPgBouncerIsRetried(t *testing.T) {
	t.Parallel()
	r := newRig(t, setup{})
	dsn := pgtest.PgBouncer(t, r.dsn, "max_client_conn = 1")
	only, err := pgx.Connect(t.Context(), dsn)
	must(t, err)
	defer only.Close(t.Context())
	o := r.through(dsn).write(t.Context(), doQueue)
	r.wantFailed(o, retry.ErrExhausted)
	kit.Says(t, o.err, "no more connections")
}
