package hooks_test

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/hooks"
	"github.com/pguow/pguow/internal/testenv/testkit"
)

func ExampleList() {
	pool, cleanup := testkit.ExamplePool(`CREATE TABLE users (name text PRIMARY KEY)`)
	defer cleanup()
	ctx := context.Background()

	for range 2 {
		var after hooks.List
		err := pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error {
			after.AfterCommit(func(context.Context) error { fmt.Println("welcome"); return nil })
			after.AfterRollback(func(context.Context, error) error { fmt.Println("that name is taken"); return nil })
			_, err := tx.Exec(ctx, `INSERT INTO users VALUES ('first')`)
			return err
		})
		after.Run(ctx, err)
	}
	// Output:
	// welcome
	// that name is taken
}
