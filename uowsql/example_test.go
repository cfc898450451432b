package uowsql_test

import (
	"context"
	"errors"
	"fmt"
	"log"

	"github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/uow"
	"github.com/pguow/pguow/uowsql"
)

func ExampleOpenDB() {
	pool, drop := testkit.ExamplePool(`CREATE TABLE notes (text text)`)
	defer drop()
	ctx := context.Background()
	db, err := uow.Open(ctx, pool.Config().ConnString(), uow.Config{})
	if err != nil {
		log.Panic(err)
	}
	defer db.Close()

	sqlDB := uowsql.OpenDB(db) // once, at start-up
	defer sqlDB.Close()

	for _, result := range []error{nil, errors.New("declined")} {
		fmt.Println(db.Do(ctx, uow.Options{}, func(ctx context.Context, _ *uow.Tx) error {
			if _, err := sqlDB.ExecContext(ctx, `INSERT INTO notes VALUES ($1)`, "hello"); err != nil {
				return err
			}
			return result
		}))
	}
	var notes int
	err = sqlDB.QueryRowContext(ctx, `SELECT count(*) FROM notes`).Scan(&notes)
	fmt.Println(notes, err)
	// Output:
	// <nil>
	// declined
	// 1 <nil>
}
