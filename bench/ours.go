package main

import (
	"context"
	"log/slog"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/live"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
)

// onDB opens pguow with every default on.
func onDB(run func(context.Context, *uow.DB, *job) error) opener { return openDB(run, true) }

// openDB can switch the lines off, as no user can, to show what they cost and what they buy.
func openDB(run func(context.Context, *uow.DB, *job) error, lines bool) opener {
	return func(ctx context.Context, dsn string, size int) (runner, func(), error) {
		db, err := openUow(ctx, dsn, size)
		if err != nil {
			return nil, nil, err
		}
		live.Of(db.Pool()).NoLines.Store(!lines)
		return func(ctx context.Context, j *job) error { return run(ctx, db, j) }, db.Close, nil
	}
}

func openUow(ctx context.Context, dsn string, size int) (*uow.DB, error) {
	return uow.Open(ctx, sized(dsn, size), uow.Config{Logger: slog.New(slog.DiscardHandler)})
}

func doQueue(ctx context.Context, db *uow.DB, j *job) error {
	return do(ctx, db, j, func(_ context.Context, tx *uow.Tx, s statement) error {
		tx.Queue(s.sql, s.args...)
		return nil
	})
}

func doExec(ctx context.Context, db *uow.DB, j *job) error {
	return do(ctx, db, j, func(ctx context.Context, tx *uow.Tx, s statement) error {
		_, err := tx.Exec(ctx, s.sql, s.args...)
		return err
	})
}

func do(ctx context.Context, db *uow.DB, j *job, write func(context.Context, *uow.Tx, statement) error) error {
	held, locks := make([][]row, len(j.claims)), make(lockorder.Set, len(j.claims))
	for i, c := range j.claims {
		locks[i] = c.table.ordered.ForNoKeyUpdate(c.keys...).Into(&held[i])
	}
	return db.Do(ctx, uow.Options{Name: "bench", Locks: locks}, func(ctx context.Context, tx *uow.Tx) error {
		for i, c := range j.claims {
			if err := c.check(held[i]); err != nil {
				return err
			}
		}
		for s := range j.writes {
			if err := write(ctx, tx, s); err != nil {
				return err
			}
		}
		return nil
	})
}

// composed runs each claim, with its update, as a unit inside one that declares nothing.
func composed(join bool) func(context.Context, *uow.DB, *job) error {
	return func(ctx context.Context, db *uow.DB, j *job) error {
		return db.Do(ctx, uow.Options{Name: "bench"}, func(ctx context.Context, tx *uow.Tx) error {
			for i, c := range j.claims {
				var held []row
				o := uow.Options{Name: "part", Join: join, Locks: lockorder.Set{c.table.ordered.ForNoKeyUpdate(c.keys...).Into(&held)}}
				err := tx.Do(ctx, o, func(_ context.Context, tx *uow.Tx) error {
					tx.Queue(j.updates[i].sql, j.updates[i].args...)
					return c.check(held)
				})
				if err != nil {
					return err
				}
			}
			return nil
		})
	}
}

// apply leaves the check of the amounts to the table's constraint.
func apply(ctx context.Context, db *uow.DB, j *job) error {
	locks := make(lockorder.Set, len(j.claims))
	for i, c := range j.claims {
		locks[i] = c.table.ordered.ForNoKeyUpdate(c.keys...)
	}
	writes := make([]uow.Statement, 0, len(j.updates)+len(j.inserts))
	for s := range j.writes {
		writes = append(writes, uow.SQL(s.sql, s.args...))
	}
	return db.Apply(ctx, uow.Options{Name: "bench", Locks: locks}, writes...)
}

// optimisticUnit reads and checks the rows with no lock, and writes them if their versions still hold.
func optimisticUnit(p retry.Policy) func(context.Context, *uow.DB, *job) error {
	return func(ctx context.Context, db *uow.DB, j *job) error {
		_, err := uow.Run(ctx, db, uow.Options{Name: "bench", Retry: &p}, uow.Work[[][]row, struct{}]{
			Read: func(ctx context.Context, q uow.Reader) ([][]row, error) {
				j.attempts++
				return readChanged(ctx, q, j.claims)
			},
			Write: func(ctx context.Context, tx *uow.Tx, changed [][]row) (none struct{}, _ error) {
				for i, c := range j.claims {
					if _, err := c.table.versioned.UpdateAll(ctx, tx, changed[i], "amount"); err != nil {
						return none, err
					}
				}
				for _, s := range j.inserts {
					tx.Queue(s.sql, s.args...)
				}
				return none, nil
			},
		})
		return err
	}
}

// readChanged returns the rows of each claim as they should become.
func readChanged(ctx context.Context, q uow.Reader, claims []claim) ([][]row, error) {
	changed := make([][]row, len(claims))
	for i, c := range claims {
		read := c.read()
		rows, err := uow.Select[row](ctx, q, read.sql, read.args...)
		if err != nil {
			return nil, err
		}
		if err := c.check(rows); err != nil {
			return nil, err
		}
		for r := range rows {
			rows[r].Amount += c.delta(rows[r].ID)
		}
		changed[i] = rows
	}
	return changed, nil
}

// modify runs a job that changes one row, outside any unit.
func modify(p retry.Policy) func(*pgxpool.Pool) runner {
	return func(pool *pgxpool.Pool) runner {
		return func(ctx context.Context, j *job) error {
			c := j.claims[0]
			_, err := c.table.versioned.Modify(ctx, pool, p, c.keys[0], func(r *row) error {
				j.attempts++
				r.Amount += c.deltas[0]
				return nil
			})
			return err
		}
	}
}
