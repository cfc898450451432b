package receipts

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/riverqueue/river"
	"github.com/riverqueue/river/riverdriver/riverpgxv5"
	"github.com/riverqueue/river/rivermigrate"

	"github.com/pguow/pguow/examples/shop/internal/gateway"
	"github.com/pguow/pguow/uow"
	"github.com/pguow/pguow/uowtest"
)

// An order's job can be inserted only after the order, so a write that River overtakes fails.
const ordersSQL = `
CREATE TABLE orders (id bigint PRIMARY KEY);
CREATE FUNCTION require_order() RETURNS trigger LANGUAGE plpgsql AS $$
BEGIN
	IF NOT EXISTS (SELECT FROM orders WHERE id = (NEW.args->>'order_id')::bigint) THEN RAISE 'job without its order'; END IF;
	RETURN NEW;
END $$;
CREATE TRIGGER require_order BEFORE INSERT ON river_job FOR EACH ROW EXECUTE FUNCTION require_order();`

var errChangedMind = errors.New("changed my mind")

// insertFunc is one of River's ways to insert the job of an order.
type insertFunc func(ctx context.Context, q Queue, tx pgx.Tx, order int64) error

func jobOf(order int64) job { return job{gateway.Receipt{OrderID: order}} }

var unique = &river.InsertOpts{UniqueOpts: river.UniqueOpts{ByArgs: true}}

var inserts = map[string]insertFunc{
	"InsertTx": func(ctx context.Context, q Queue, tx pgx.Tx, order int64) error {
		_, err := q.InsertTx(ctx, tx, jobOf(order), nil)
		return err
	},
	"InsertManyTx": func(ctx context.Context, q Queue, tx pgx.Tx, order int64) error {
		_, err := q.InsertManyTx(ctx, tx, []river.InsertManyParams{{Args: jobOf(order)}})
		return err
	},
	"InsertManyFastTx": func(ctx context.Context, q Queue, tx pgx.Tx, order int64) error {
		_, err := q.InsertManyFastTx(ctx, tx, []river.InsertManyParams{{Args: jobOf(order)}})
		return err
	},
	"unique twice": func(ctx context.Context, q Queue, tx pgx.Tx, order int64) error {
		for _, repeat := range []bool{false, true} {
			if result, err := q.InsertTx(ctx, tx, jobOf(order), unique); err != nil {
				return err
			} else if result.UniqueSkippedAsDuplicate != repeat {
				return errors.New("the wrong insert was skipped")
			}
		}
		return nil
	},
}

// stage is a queue on a guarded pool of one connection.
type stage struct {
	*testing.T
	db     *uow.DB
	queue  Queue
	insert insertFunc
}

func newStage(t *testing.T, dsn string, mode pgx.QueryExecMode, insert insertFunc) stage {
	config, err := pgxpool.ParseConfig(dsn)
	must(t, err)
	config.MaxConns, config.ConnConfig.DefaultQueryExecMode = 1, mode
	uow.Guard(config)
	pool, err := pgxpool.NewWithConfig(t.Context(), config)
	must(t, err)
	t.Cleanup(pool.Close)
	s := stage{T: t, insert: insert}
	s.db, err = uow.New(pool, uow.Config{})
	must(t, err)
	t.Cleanup(s.db.Close)
	uowtest.CheckLocks(t, s.db)
	s.queue, err = NewQueue(pool, nil, slog.Default())
	must(t, err)
	_, err = pool.Exec(t.Context(), `DELETE FROM river_job; DELETE FROM orders`)
	must(t, err)
	return s
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func (s stage) do(fn func(context.Context, *uow.Tx) error) error {
	return s.db.Do(s.Context(), uow.Options{Name: "checkout"}, fn)
}

// place leaves the order's row in the queue as it calls River.
func (s stage) place(ctx context.Context, tx *uow.Tx, order int64) error {
	tx.Queue(`INSERT INTO orders VALUES ($1)`, order)
	return s.insert(ctx, s.queue, tx.Pgx(), order)
}

// wantStored wants these orders and no others, each with one job.
func (s stage) wantStored(want ...int64) {
	s.Helper()
	for _, sql := range []string{`SELECT id FROM orders ORDER BY 1`, `SELECT (args->>'order_id')::bigint FROM river_job ORDER BY 1`} {
		if got, err := uow.Select[int64](s.Context(), s.db.Pool(), sql); err != nil || !slices.Equal(got, want) {
			s.Errorf("%s: got %v, %v, want %v", sql, got, err, want)
		}
	}
}

func (s stage) wantError(err, want error) {
	s.Helper()
	if !errors.Is(err, want) {
		s.Errorf("got %v, want %v", err, want)
	}
}

var behaviours = map[string]func(s stage){
	"commits after the queued writes": func(s stage) {
		must(s.T, s.do(func(ctx context.Context, tx *uow.Tx) error { return s.place(ctx, tx, 1) }))
		s.wantStored(1)
	},
	"rolls back with the unit": func(s stage) {
		s.wantError(s.do(func(ctx context.Context, tx *uow.Tx) error {
			must(s.T, s.place(ctx, tx, 1))
			return errChangedMind
		}), errChangedMind)
		s.wantStored()
	},
	"rolls back with an inner unit": func(s stage) {
		must(s.T, s.do(func(ctx context.Context, tx *uow.Tx) error {
			must(s.T, s.place(ctx, tx, 1))
			s.wantError(tx.Do(ctx, uow.Options{}, func(ctx context.Context, tx *uow.Tx) error {
				must(s.T, errors.Join(s.place(ctx, tx, 2), s.place(ctx, tx, 3)))
				return errChangedMind
			}), errChangedMind)
			return s.place(ctx, tx, 3) // no duplicate of the undone one
		}))
		s.wantStored(1, 3)
	},
	"is inserted once by a retried unit": func(s stage) {
		uowtest.RetryOnce(s.db)
		attempts := 0
		must(s.T, s.do(func(ctx context.Context, tx *uow.Tx) error {
			attempts = tx.Attempt()
			return s.place(ctx, tx, 1)
		}))
		if s.wantStored(1); attempts != 2 {
			s.Errorf("%d attempts", attempts)
		}
	},
	"reports a queued write that fails": func(s stage) {
		err := s.do(func(ctx context.Context, tx *uow.Tx) error {
			tx.Queue(`INSERT INTO orders VALUES (1)`)
			return s.place(ctx, tx, 1)
		})
		if err == nil || !strings.Contains(err.Error(), "23505") || !strings.Contains(err.Error(), "river_test.go") {
			s.Errorf("got %v, want a unique violation and the line that queued it", err)
		}
		s.wantStored()
	},
	"fails the unit even if its error is dropped": func(s stage) {
		err := s.do(func(ctx context.Context, tx *uow.Tx) error {
			tx.Queue(`INSERT INTO orders VALUES (1)`)
			_ = s.insert(ctx, s.queue, tx.Pgx(), 2)
			return nil
		})
		if err == nil || !strings.Contains(err.Error(), "job without its order") {
			s.Errorf("got %v, want the server's refusal", err)
		}
		s.wantStored()
	},
	"may fail in an inner unit": func(s stage) {
		must(s.T, s.do(func(ctx context.Context, tx *uow.Tx) error {
			if tx.Do(ctx, uow.Options{}, func(ctx context.Context, tx *uow.Tx) error { return s.insert(ctx, s.queue, tx.Pgx(), 2) }) == nil {
				s.Error("the server took a job without its order")
			}
			return s.place(ctx, tx, 1)
		}))
		s.wantStored(1)
	},
	"is refused on a kept Tx": func(s stage) {
		var kept pgx.Tx
		must(s.T, s.do(func(ctx context.Context, tx *uow.Tx) error {
			kept = tx.Pgx() //uowvet:ignore the mistake under test
			return s.place(ctx, tx, 1)
		}))
		if kept.Conn() != nil {
			s.Error("a kept Tx still has its connection")
		}
		s.wantError(s.insert(s.Context(), s.queue, kept, 1), uow.ErrTxDone)
		// Now the same connection is in another unit's transaction.
		must(s.T, s.do(func(ctx context.Context, tx *uow.Tx) error {
			s.wantError(s.insert(ctx, s.queue, kept, 1), uow.ErrTxDone)
			return s.place(ctx, tx, 2)
		}))
		s.wantStored(1, 2)
	},
}

func newDatabase(t *testing.T) (dsn string) {
	dsn = uowtest.NewDatabase(t, "")
	pool, err := pgxpool.New(t.Context(), dsn)
	must(t, err)
	defer pool.Close()
	migrator, err := rivermigrate.New(riverpgxv5.New(pool), nil)
	must(t, err)
	_, err = migrator.Migrate(t.Context(), rivermigrate.DirectionUp, nil)
	must(t, err)
	_, err = pool.Exec(t.Context(), ordersSQL)
	must(t, err)
	return dsn
}

func TestJobThroughPgx(t *testing.T) {
	dsn := newDatabase(t)
	for _, mode := range []pgx.QueryExecMode{pgx.QueryExecModeCacheStatement, pgx.QueryExecModeExec, pgx.QueryExecModeSimpleProtocol} {
		for method, insert := range inserts {
			for name, behaviour := range behaviours {
				t.Run(mode.String()+"/"+method+"/"+name, func(t *testing.T) { behaviour(newStage(t, dsn, mode, insert)) })
			}
		}
	}
}

// Insert, without Tx, commits the job on a connection of its own, whatever becomes of the unit.
func TestInsertBesideTheUnitIsRefused(t *testing.T) {
	s := newStage(t, newDatabase(t), pgx.QueryExecModeCacheStatement, nil)
	err := s.do(func(ctx context.Context, _ *uow.Tx) error {
		_, err := s.queue.Insert(ctx, jobOf(1), nil) //uowvet:ignore the mistake under test
		return err
	})
	if !errors.Is(err, uow.ErrNested) || !strings.Contains(err.Error(), "river_test.go") {
		t.Errorf("got %v, want ErrNested and the line that called River", err)
	}
}
