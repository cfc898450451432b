package docs

import (
	"context"
	"errors"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/optimistic"
	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
	"github.com/pguow/pguow/uowtest"
)

const caveatSchema = `
CREATE TABLE parents (id bigint PRIMARY KEY, n bigint NOT NULL DEFAULT 0, version bigint NOT NULL DEFAULT 0);
INSERT INTO parents SELECT generate_series(1, 3);
CREATE TABLE children (parent bigint);
CREATE TABLE old_parents (LIKE parents);
CREATE VIEW all_parents AS SELECT * FROM parents UNION ALL SELECT * FROM old_parents;

CREATE TABLE redirected (LIKE parents);
INSERT INTO redirected VALUES (3, 0, 0);
CREATE FUNCTION redirect() RETURNS trigger LANGUAGE plpgsql AS $$
	BEGIN UPDATE parents SET n = NEW.n WHERE id = NEW.id; RETURN NULL; END $$;
CREATE TRIGGER redirect BEFORE UPDATE ON redirected FOR EACH ROW EXECUTE FUNCTION redirect();

CREATE VIEW facade AS SELECT * FROM parents;
CREATE FUNCTION write_through() RETURNS trigger LANGUAGE plpgsql AS $$
	BEGIN UPDATE parents SET n = NEW.n, version = NEW.version WHERE id = OLD.id; RETURN NEW; END $$;
CREATE TRIGGER write_through INSTEAD OF UPDATE ON facade FOR EACH ROW EXECUTE FUNCTION write_through();`

type parent struct{ ID, N, Version int64 }

// The docs warn of these. If one stops being true, remove its warning.
func TestTheCaveatsStillHold(t *testing.T) {
	ctx, db := t.Context(), uowtest.Open(t, caveatSchema, uow.Config{LockTimeout: time.Minute})
	dsn := db.Pool().Config().ConnString()
	other := pgtest.Pool(t, dsn, 2)
	table := func(name string) lockorder.Table[int64] { return lockorder.NewTable[int64](name, "id") }
	parents := table("parents")

	// blocks reports whether locks keep another session from locking parent 1 in that mode.
	blocks := func(t *testing.T, mode string, locks ...lockorder.Lock) (blocked bool) {
		kit.OK(t, db.Do(ctx, uow.Options{Locks: locks}, func(context.Context, *uow.Tx) error {
			_, err := other.Exec(ctx, `SELECT FROM parents WHERE id = 1 FOR `+mode+` NOWAIT`)
			if blocked = failure.Code(err) == "55P03"; blocked {
				return nil
			}
			return err
		}))
		return blocked
	}

	t.Run("a lock through a UNION ALL view locks nothing", func(t *testing.T) {
		kit.Equal(t, "through the table", blocks(t, "UPDATE", parents.ForUpdate(1)), true)
		kit.Equal(t, "through the view", blocks(t, "UPDATE", table("all_parents").ForUpdate(1)), false)
	})

	t.Run("mixed modes are taken in the strongest", func(t *testing.T) {
		kit.Equal(t, "alone", blocks(t, "KEY SHARE", parents.ForNoKeyUpdate(1)), false)
		kit.Equal(t, "mixed", blocks(t, "KEY SHARE", parents.ForNoKeyUpdate(1), parents.ForUpdate(2)), true)
	})

	// behind runs fn while another transaction that has run sql holds its locks, and commits that once fn waits.
	behind := func(t *testing.T, sql string, fn func() error) error {
		holder, err := other.Begin(ctx)
		kit.OK(t, err)
		defer func() { _ = holder.Rollback(ctx) }()
		_, err = holder.Exec(ctx, sql)
		kit.OK(t, err)
		done := make(chan error, 1)
		go func() { done <- fn() }()
		pgtest.WaitBlocked(t, dsn, 1)
		kit.OK(t, holder.Commit(ctx))
		return <-done
	}

	t.Run("a parent's lock guards its children only at READ COMMITTED", func(t *testing.T) {
		for level, want := range map[pgx.TxIsoLevel]int{pgx.ReadCommitted: 1, pgx.RepeatableRead: 0} {
			_, err := other.Exec(ctx, `DELETE FROM children`)
			kit.OK(t, err)
			var seen int
			kit.OK(t, behind(t, `SELECT FROM parents WHERE id = 1 FOR UPDATE; INSERT INTO children VALUES (1)`, func() error {
				o := uow.Options{Isolation: level, Locks: lockorder.Set{parents.ForUpdate(1)}}
				return db.Do(ctx, o, func(ctx context.Context, tx *uow.Tx) error {
					return tx.QueryRow(ctx, `SELECT count(*) FROM children`).Scan(&seen)
				})
			}))
			kit.Equal(t, string(level), seen, want)
		}
	})

	t.Run("an INSTEAD OF trigger lets a concurrent write be lost", func(t *testing.T) {
		for name, conflict := range map[string]bool{"parents": true, "facade": false} {
			rows := optimistic.NewTable[parent](table(name))
			row, err := rows.Get(ctx, other, 2)
			kit.OK(t, err)
			err = behind(t, `UPDATE parents SET version = version + 1 WHERE id = 2`, func() error {
				_, err := rows.Update(ctx, other, row, "n")
				return err
			})
			if errors.Is(err, optimistic.ErrConflict) != conflict || (err != nil) != conflict {
				t.Errorf("%s: %v", name, err)
			}
		}
	})

	t.Run("a redirected write commits and reports an error", func(t *testing.T) {
		_, err := optimistic.NewTable[parent](table("redirected")).Update(ctx, other, parent{ID: 3, N: 7}, "n")
		kit.Equal(t, "failed", err != nil, true)
		kit.Equal(t, "written", kit.One[int](t, other, `SELECT n FROM parents WHERE id = 3`), 7)
	})

	t.Run("a deadline inside tx.Do fails the outermost unit", func(t *testing.T) {
		err := db.Do(ctx, uow.Options{}, func(ctx context.Context, tx *uow.Tx) error {
			_ = tx.Do(ctx, uow.Options{}, func(ctx context.Context, tx *uow.Tx) error {
				if _, err := tx.Exec(ctx, `SELECT`); err != nil {
					return err
				}
				short, cancel := context.WithTimeout(ctx, 500*time.Millisecond)
				defer cancel()
				_, err := tx.Exec(short, `SELECT pg_sleep(60)`)
				return err
			})
			return nil
		})
		kit.Equal(t, "it is the deadline's error", errors.Is(err, context.DeadlineExceeded), true)
	})

	t.Run("retry.Do around a unit multiplies the attempts", func(t *testing.T) {
		three, calls := retry.Policy{MaxAttempts: 3}, 0
		_ = retry.Do(ctx, three, func(ctx context.Context) error {
			return db.Do(ctx, uow.Options{Retry: &three}, func(ctx context.Context, tx *uow.Tx) error {
				calls++
				_, err := tx.Exec(ctx, `DO $$ BEGIN RAISE SQLSTATE '40001'; END $$`)
				return err
			})
		})
		kit.Equal(t, "calls", calls, 9)
	})
}
