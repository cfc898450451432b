package faults

import (
	"context"
	"errors"
	"testing"

	"github.com/pguow/pguow/internal/testenv/pgtest"
	"github.com/pguow/pguow/internal/testenv/wireproxy"
	"github.com/pguow/pguow/uow"
)

func TestLostReadOnlyCommitNeverNotifiesTwice(t *testing.T) {
	onRoutes(t, []route{direct[0], direct[4]}, func(t *testing.T, route route) {
		r := newRig(t, setup{route: route, dsn: pgtest.NewDatabase(t, schema+`
			CREATE FUNCTION on_change() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN NOTIFY bell; RETURN NULL; END $$`)})
		listener := r.outside()
		defer listener.Close(t.Context())
		_, err := listener.Exec(t.Context(), `LISTEN bell`)
		must(t, err)
		// want loses the answer to a unit's COMMIT. One that has notified is unknown, and any other is retried.
		want := func(what string, notifications int, unit func() error) {
			t.Helper()
			r.proxy.Inject(wireproxy.Fault{Match: containing("COMMIT"), Mode: wireproxy.DropResponse})
			err := unit()
			r.exec(`NOTIFY bell, 'last'`)
			heard := 0
			for ; ; heard++ {
				n, err := listener.WaitForNotification(t.Context())
				if must(t, err); n.Payload == "last" {
					break
				}
			}
			if heard != notifications || (err != nil) != (heard > 0) || err != nil && !errors.Is(err, uow.ErrCommitUnknown) {
				t.Errorf("%s: got %v and %d notifications, want %d", what, err, heard, notifications)
			}
		}
		readOnly := uow.Options{ReadOnly: true}
		do := func(fn func(context.Context, *uow.Tx) error) func() error {
			return func() error { return r.db.Do(t.Context(), readOnly, fn) }
		}
		exec := func(sql string) func() error {
			return do(func(ctx context.Context, tx *uow.Tx) error {
				_, err := tx.Exec(ctx, sql)
				return err
			})
		}
		applying := func(sql string) func() error {
			return func() error { return r.db.Apply(t.Context(), readOnly, uow.SQL(sql)) }
		}
		const ringSQL, quietSQL = `SELECT pg_notify('bell', '')`, `SELECT n AS notify_me FROM counters`

		want("a query", 0, exec(quietSQL))
		want("Apply of a query", 0, applying(quietSQL))
		want("Apply", 1, applying(ringSQL))
		for _, sql := range []string{ringSQL, `notify bell`, `DO $$ BEGIN PERFORM pg_catalog.PG_NOTIFY('bell', ''); END $$`} {
			want(sql, 1, exec(sql))
		}
		want("Queue", 1, do(func(_ context.Context, tx *uow.Tx) error {
			tx.Queue(ringSQL)
			return nil
		}))
		want("Conn", 1, do(func(ctx context.Context, tx *uow.Tx) error {
			_, err := tx.Pgx().Conn().Exec(ctx, ringSQL)
			return err
		}))
		want("a prepared statement", 1, do(func(ctx context.Context, tx *uow.Tx) error {
			_, err := tx.Pgx().Prepare(ctx, "ring", ringSQL)
			if err == nil {
				_, err = tx.Exec(ctx, "ring")
			}
			return err
		}))
		for _, c := range []struct{ create, query, drop string }{
			{`VIEW ring AS ` + ringSQL + `::text`, `TABLE ring`, `VIEW ring`},
			{`FUNCTION ring() RETURNS void LANGUAGE plpgsql AS $$ BEGIN NOTIFY bell; END $$`, `SELECT ring()`, `FUNCTION ring`},
			{`FUNCTION ring() RETURNS void BEGIN ATOMIC ` + ringSQL + `; END`, `SELECT ring()`, `FUNCTION ring`},
		} {
			r.exec(`CREATE ` + c.create)
			want(c.create, 1, exec(c.query))
			r.exec(`DROP ` + c.drop)
		}
	})
}
