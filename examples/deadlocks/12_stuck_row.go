package main

import (
	"context"
	"errors"
	"slices"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/examples/deadlocks/internal/stage"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/uow"
)

// A request that waits for a row holds a connection meanwhile. Enough of them hold the whole pool,
// and requests for other rows stop too. A unit that has declared the row waits in line, holding nothing.
var stuckRow = exhibit{
	name:  "stuck-row",
	title: "one stuck row takes the whole pool",
	schema: `
		CREATE TABLE cards (id bigint PRIMARY KEY, cents bigint NOT NULL);
		INSERT INTO cards SELECT id, 0 FROM generate_series(1, 4) id`,
	forms: []form{
		{kind: broken, title: "12 requests wait for the row", want: frozeTraffic, poolSize: 8,
			requests: behindAJob(brokenTopUp), traffic: each(brokenTopUp, 2, 3, 4)},
		{kind: fixed, title: "declare it: they wait in line", want: committed, poolSize: 8,
			requests: behindAJob(fixedTopUp), traffic: each(fixedTopUp, 2, 3, 4)},
	},
	check: func(ctx context.Context, s *service, served int) error {
		return errors.Join(
			expect(ctx, s, "the stuck card", served-1, `SELECT cents FROM cards WHERE id = 1`),
			expect(ctx, s, "the sum of the others", 3, `SELECT sum(cents) FROM cards WHERE id > 1`))
	},
}

// behindAJob returns a slow job that holds card 1, and then twelve requests for it.
func behindAJob(topUp func(context.Context, *service, int64) error) []request {
	job := func(ctx context.Context, s *service) error {
		return pgx.BeginFunc(ctx, s.pool, func(tx pgx.Tx) error {
			_, err := tx.Exec(ctx, `SELECT FROM cards WHERE id = 1 FOR UPDATE`)
			stage.Pause(ctx)
			return err
		})
	}
	return append([]request{job}, each(topUp, slices.Repeat([]int64{1}, 12)...)...)
}

const topUpSQL = `UPDATE cards SET cents = cents + 1 WHERE id = $1`

func brokenTopUp(ctx context.Context, s *service, card int64) error {
	return pgx.BeginFunc(ctx, s.pool, func(tx pgx.Tx) error {
		_, err := tx.Exec(ctx, topUpSQL, card)
		return err
	})
}

var cards = lockorder.NewTable[int64]("cards", "id")

func fixedTopUp(ctx context.Context, s *service, card int64) error {
	o := uow.Options{Name: "top up", Locks: lockorder.Set{cards.ForNoKeyUpdate(card)}}
	return s.db.Do(ctx, o, func(_ context.Context, tx *uow.Tx) error {
		tx.Queue(topUpSQL, card)
		return nil
	})
}
