package faults

import (
	"context"
	"fmt"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/uow"
)

func drain(rows pgx.Rows, _ error) error {
	rows.Close()
	return rows.Err()
}

func TestStatementMadeStaleByAMigrationIsRetried(t *testing.T) {
	const selectSQL, returningSQL = `SELECT * FROM counters`, incrementSQL + ` RETURNING *`
	var held []counter
	ways := []way{
		{name: "Into", write: gated(uow.Options{Locks: lockorder.Set{counters.ForUpdate(1).Into(&held)}}, func(_ context.Context, tx *uow.Tx) error {
			tx.Queue(incrementSQL, 1)
			return nil
		}).write},
		{name: "Query", write: gated(locked, func(ctx context.Context, tx *uow.Tx) error {
			_ = drain(tx.Query(ctx, returningSQL, 1)) // the unit has seen the error
			return nil
		}).write},
		{name: "Queue", write: gated(locked, func(_ context.Context, tx *uow.Tx) error {
			tx.Queue(returningSQL+` -- queued`, 1)
			return nil
		}).write},
		{name: "Read", write: func(ctx context.Context, db *uow.DB, o *outcome) error {
			_, err := uow.Run(ctx, db, locked, uow.Work[int, int]{
				Read: func(ctx context.Context, q uow.Reader) (int, error) { return 1, drain(q.Query(ctx, selectSQL)) },
				Write: func(_ context.Context, tx *uow.Tx, id int) (int, error) {
					tx.Queue(incrementSQL, id)
					return id, o.called(tx, nil)
				},
			})
			return err
		}},
		{name: apply.name, write: func(ctx context.Context, db *uow.DB, _ *outcome) error {
			return db.Apply(ctx, locked, uow.SQL(returningSQL+` -- applied`, 1))
		}},
		run, modify,
	}
	// The cases share held, so the modes take turns.
	t.Parallel()
	for _, route := range direct[:2] { // the others keep nothing that could go stale
		t.Run(route.String(), func(t *testing.T) {
			r, migrations := newRig(t, setup{route: route}), 0
			r.each("", ways, func(w way) {
				for _, change := range []string{`ADD COLUMN extra_%d text`, `ALTER COLUMN n TYPE int /* %d */`, `ALTER COLUMN n TYPE bigint /* %d */`} {
					migrations++
					r.exec(`ALTER TABLE counters ` + fmt.Sprintf(change, migrations))
					r.probe.Reset()
					r.wantCommitted(r.write(r.Context(), w))
				}
			})

			must(t, drain(r.db.Pool().Query(t.Context(), selectSQL+` -- plain`)))
			r.exec(`ALTER TABLE counters ADD COLUMN last text`)
			if err := drain(r.db.Pool().Query(t.Context(), selectSQL+` -- plain`)); err == nil || !strings.Contains(err.Error(), "result") {
				t.Errorf("plain pgx got %v, want a stale statement", err)
			}
		})
	}
}

func TestChangedParameterTypeFailsOnceAndWritesNothing(t *testing.T) {
	t.Parallel()
	r := newRig(t, setup{})
	r.exec(`ALTER TABLE counters ADD COLUMN label int DEFAULT 7`)
	labelled := gated(locked, func(_ context.Context, tx *uow.Tx) error {
		tx.Queue(incrementSQL+` AND label = $2`, 1, "7")
		return nil
	})
	r.wantCommitted(r.write(t.Context(), labelled))
	r.exec(`ALTER TABLE counters ALTER COLUMN label TYPE text`)
	o := r.write(t.Context(), labelled)
	if r.wantTrue(o); failure.Code(o.err) != "42883" {
		t.Errorf("got %v, want the server's type error", o.err)
	}
	r.wantCommitted(r.write(t.Context(), labelled))
}
