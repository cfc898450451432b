package tenants

import (
	"context"
	"fmt"
	"strings"
	"testing"

	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/uow"
)

const noteSQL = `INSERT INTO public.audit (entry) VALUES ('an effect')`

// openings are the ways in which a unit's settings travel. Each makes a note if they are accepted.
var openings = map[string]func(context.Context, *uow.DB, uow.Options) error{
	"declared locks": func(ctx context.Context, db *uow.DB, o uow.Options) error {
		o.Locks = declaring(accounts.ForShare(1)).Locks
		return db.Do(ctx, o, queuing(noteSQL))
	},
	"first statement": func(ctx context.Context, db *uow.DB, o uow.Options) error { return db.Do(ctx, o, executing(noteSQL)) },
	"dropped error": func(ctx context.Context, db *uow.DB, o uow.Options) error {
		return db.Do(ctx, o, func(ctx context.Context, tx *uow.Tx) error {
			_, _ = tx.Exec(ctx, `SELECT 1`)
			_, _ = tx.Pgx().Conn().Exec(ctx, noteSQL)
			return nil
		})
	},
	"only a hook": func(ctx context.Context, db *uow.DB, o uow.Options) error {
		return db.Do(ctx, o, func(_ context.Context, tx *uow.Tx) error {
			tx.AfterCommit(func(ctx context.Context) error { return errorOf(db.Pool().Exec(ctx, noteSQL)) })
			return nil
		})
	},
	"Apply": func(ctx context.Context, db *uow.DB, o uow.Options) error { return db.Apply(ctx, o, uow.SQL(noteSQL)) },
	"Read": func(ctx context.Context, db *uow.DB, o uow.Options) error {
		return errorOf(uow.Run(ctx, db, o, uow.Work[int, int]{
			Read:  func(ctx context.Context, q uow.Reader) (int, error) { return uow.Get[int](ctx, q, `SELECT 1`) },
			Write: func(ctx context.Context, tx *uow.Tx, _ int) (int, error) { return 0, executing(noteSQL)(ctx, tx) },
		}))
	},
	"LOCK TABLE first": func(ctx context.Context, db *uow.DB, o uow.Options) error {
		return db.Do(ctx, o, steps(executing(`LOCK TABLE accounts`), queuing(noteSQL)))
	},
	"savepoint": func(ctx context.Context, db *uow.DB, o uow.Options) error {
		return db.Do(ctx, plain, inner(o, queuing(noteSQL)))
	},
	"Join": func(ctx context.Context, db *uow.DB, o uow.Options) error {
		o.Join = true
		return db.Do(ctx, plain, inner(o, queuing(noteSQL)))
	},
}

func TestRejectedSettingIsNamedWithoutItsValue(t *testing.T) {
	t.Parallel()
	s := newSite(t, bySetting)
	rejected := []struct{ name, value, code string }{
		{"work_mem", "secret", "22023"},
		{"search_path", "public secret", "22023"},
		{"role", "stranger", "42501"},
		{"tenant", "secret", "42704"},
		{"port", "secret", "55P02"},
	}
	s.eachRoute(t, func(t *testing.T, r route) {
		db, ctx := r.open(t), s.as(t.Context(), "a")
		for name, open := range openings {
			t.Run(name, func(t *testing.T) {
				for _, bad := range rejected {
					kit.OK(t, open(ctx, db, plain)) // so the next is warm
					err := open(ctx, db, uow.Options{Settings: map[string]string{bad.name: bad.value}})
					kit.Code(t, err, bad.code)
					kit.Says(t, err, `the setting "`+bad.name+`"`)
					wantNoValue(t, "the error", describe(err), "secret", "stranger")
					s.wantAudit(t, "an effect")
				}
				wantCleanSession(t, db.Pool())
			})
		}
	})
}

func TestOuterUnitGoesOnAfterAnInnerOnesRejectedSetting(t *testing.T) {
	t.Parallel()
	s := newSite(t, bySetting)
	s.eachMode(t, func(t *testing.T, r route) {
		kit.OK(t, r.open(t).Do(s.as(t.Context(), "a"), plain, steps(func(ctx context.Context, tx *uow.Tx) error {
			kit.Code(t, tx.Do(s.as(ctx, "b"), uow.Options{Settings: map[string]string{"work_mem": "much"}}, executing(addSQL, 2)), "22023")
			return nil
		}, queuing(addSQL, 1))))
		s.wantAudit(t, updated("a", 1))
	})
}

func numbered(prefix string, n int) map[string]string {
	settings := map[string]string{}
	for i := range n {
		settings[fmt.Sprint(prefix, i)] = fmt.Sprint(i)
	}
	return settings
}

func TestRefusedSettingsSendNothing(t *testing.T) {
	t.Parallel()
	s := newSite(t, bySetting)
	r, proxy := s.direct().proxied(t)
	db := r.open(t)
	for says, settings := range map[string]map[string]string{
		"Options.ReadOnly":  {"Transaction_Read_Only": "off"},
		"Options.Isolation": {"transaction_isolation": "read committed"},
		"LockTimeout":       {"lock_timeout": "0"},
		"NUL":               {"app.tenant": "a\x00"},
		"limit of 100":      numbered("app.n", 101),
	} {
		for _, open := range openings {
			kit.Says(t, open(t.Context(), db, uow.Options{Settings: settings}), says)
			kit.Says(t, open(with(t.Context(), settings), db, plain), "Config.Settings", says)
		}
	}
	kit.Says(t, db.Do(with(t.Context(), numbered("app.n", 50)), uow.Options{Settings: numbered("app.m", 51)}, steps()), "101 settings")

	failing := newDB(t, db.Pool(), uow.Config{Settings: func(context.Context) (map[string]string, error) { return nil, errUndo }})
	for _, open := range openings {
		kit.Is(t, open(t.Context(), failing, plain), errUndo)
	}
	kit.Equal(t, "round trips", proxy.RoundTrips(), 0)
}

func TestAHundredSettings(t *testing.T) {
	t.Parallel()
	newSite(t, bySetting).eachMode(t, func(t *testing.T, r route) {
		const sql = `SELECT concat_ws(',', current_setting('app.n99'), current_setting('app.m99'))`
		kit.OK(t, r.open(t).Do(with(t.Context(), numbered("app.n", 100)), plain,
			steps(inner(uow.Options{Settings: numbered("app.m", 100)}, wanting(sql, "99,99")), wanting(sql, "99,"))))
	})
}

func TestValuesArriveAsTheyAre(t *testing.T) {
	t.Parallel()
	values := []string{"", " a ", `it's "quoted"`, `back\slash\`, "$1 -- /*", "$v$ $vv$ $v", "two\nlines", "żółć", strings.Repeat("long", 1000)}
	newSite(t, bySetting).eachMode(t, func(t *testing.T, r route) {
		db := r.open(t)
		for _, value := range values {
			o, want := uow.Options{Settings: map[string]string{"App.Żeton": value}}, wanting(`SELECT current_setting('app.Żeton')`, value)
			kit.Is(t, db.Do(t.Context(), o, want), nil)
			kit.Is(t, db.Do(t.Context(), o, wanting(`SHOW app.Żeton`, value)), nil)
			kit.Is(t, db.Do(t.Context(), plain, inner(o, steps(inner(uow.Options{Settings: map[string]string{"app.Żeton": "x"}}, executing(`SELECT`)), want))), nil)
		}
	})
}
