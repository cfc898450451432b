package orms_test

import (
	"context"
	"errors"
	"fmt"
	"testing"

	"github.com/jackc/pgx/v5/pgconn"
	"github.com/lib/pq"
	"github.com/uptrace/bun"
	"github.com/uptrace/bun/dialect/pgdialect"

	"github.com/pguow/pguow/examples/orms"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/uow"
	"github.com/pguow/pguow/uowsql"
	"github.com/pguow/pguow/uowtest"
)

// start is what docs/database-sql.md quotes.
func start(ctx context.Context, dsn string) error {
	db, err := uow.Open(ctx, dsn, uow.Config{})
	if err != nil {
		return err
	}
	defer db.Close()
	sqlDB := uowsql.OpenDB(db) // was sql.Open("postgres", dsn)
	defer sqlDB.Close()

	err = db.Do(ctx, uow.Options{Name: "sign up"}, func(ctx context.Context, _ *uow.Tx) error {
		_, err := sqlDB.ExecContext(ctx, `INSERT INTO accounts (id, balance) VALUES ($1, 0)`, 7)
		return err
	})
	if err != nil {
		return fmt.Errorf("signing up: %w", err)
	}
	return nil
}

func TestThePagesFirstExample(t *testing.T) {
	t.Parallel()
	dsn := uowtest.NewDatabase(t, orms.Schema)
	kit.OK(t, start(t.Context(), dsn))
	kit.Equal(t, "the second is a duplicate", isDuplicate(start(t.Context(), dsn)), true)
}

func TestBunScansAndCountsInTurnWithConn(t *testing.T) {
	t.Parallel()
	db := uowtest.Open(t, orms.Schema+`INSERT INTO accounts VALUES (1, 0), (2, 0), (3, 0)`, uow.Config{})
	client := bun.NewDB(uowsql.OpenDB(db), pgdialect.New())
	defer client.Close()
	kit.OK(t, db.Do(t.Context(), uow.Options{}, func(ctx context.Context, _ *uow.Tx) error {
		var page []int64
		total, err := client.NewSelect().Conn(client).Table("accounts").Column("id").Order("id").Limit(2).ScanAndCount(ctx, &page)
		kit.Equal(t, "page", page, []int64{1, 2})
		kit.Equal(t, "total", total, 3)
		return err
	}))
}

func isDuplicate(err error) bool {
	server, ok := errors.AsType[*pgconn.PgError](err) // was *pq.Error
	return ok && server.Code == "23505"
}

func TestArraysOfLibPQStillWork(t *testing.T) {
	t.Parallel()
	db := uowtest.Open(t, "", uow.Config{})
	sqlDB := uowsql.OpenDB(db)
	defer sqlDB.Close()
	var got []string
	want := []string{"a", `"b", c`}
	kit.OK(t, db.Do(t.Context(), uow.Options{}, func(ctx context.Context, _ *uow.Tx) error {
		return sqlDB.QueryRowContext(ctx, `SELECT $1::text[]`, pq.Array(want)).Scan(pq.Array(&got))
	}))
	kit.Equal(t, "the array", got, want)
}
