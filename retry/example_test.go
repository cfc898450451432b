package retry_test

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/retry"
)

func ExampleDo() {
	pool, cleanup := testkit.ExamplePool(`CREATE TABLE seats (taken int); INSERT INTO seats VALUES (0)`)
	defer cleanup()

	attempts := 0
	err := retry.Do(context.Background(), retry.Policy{}, func(ctx context.Context) error {
		return pgx.BeginTxFunc(ctx, pool, pgx.TxOptions{IsoLevel: pgx.Serializable}, func(tx pgx.Tx) error {
			if attempts++; attempts == 1 { // someone else gets in between our read and our write
				_, _ = tx.Exec(ctx, `SELECT taken FROM seats`)
				_, _ = pool.Exec(ctx, `UPDATE seats SET taken = taken + 1`)
			}
			_, err := tx.Exec(ctx, `UPDATE seats SET taken = taken + 1`)
			fmt.Println("attempt", attempts, retry.Classify(err))
			return err
		})
	})
	fmt.Println(err)
	// Output:
	// attempt 1 serialization
	// attempt 2 none
	// <nil>
}
