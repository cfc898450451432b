package uowtest_test

import (
	"context"
	"fmt"
	"os"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/uow"
	"github.com/pguow/pguow/uowtest"
)

// docs/explore.md and docs/testing.md quote this file.

const bank = `
	CREATE TABLE accounts (id bigint PRIMARY KEY, balance bigint NOT NULL);
	INSERT INTO accounts VALUES (1, 100), (2, 100);`

const (
	debit  = `UPDATE accounts SET balance = balance - 10 WHERE id = $1`
	credit = `UPDATE accounts SET balance = balance + 10 WHERE id = $1`
)

func transfer(from, to int64) func(context.Context, *pgxpool.Pool) error {
	return func(ctx context.Context, pool *pgxpool.Pool) error {
		return pgx.BeginFunc(ctx, pool, func(tx pgx.Tx) error {
			if _, err := tx.Exec(ctx, debit, from); err != nil {
				return err
			}
			_, err := tx.Exec(ctx, credit, to)
			return err
		})
	}
}

var accounts = lockorder.NewTable[int64]("accounts", "id")

func orderedTransfer(from, to int64) func(context.Context, *pgxpool.Pool) error {
	return func(ctx context.Context, pool *pgxpool.Pool) error {
		db, err := uow.New(pool, uow.Config{})
		if err != nil {
			return err
		}
		defer db.Close()
		unit := uow.Options{Locks: lockorder.Set{accounts.ForNoKeyUpdate(from, to)}}
		return db.Apply(ctx, unit, uow.SQL(debit, from), uow.SQL(credit, to))
	}
}

func bothCommitted(ctx context.Context, pool *pgxpool.Pool) error {
	balance, err := uow.Get[int64](ctx, pool, `SELECT balance FROM accounts WHERE id = 1`)
	if err == nil && balance != 100 {
		return fmt.Errorf("account 1 holds %d, want 100", balance)
	}
	return err
}

func TestManualShowsARealReport(t *testing.T) {
	report := uowtest.Explore(t, uowtest.Scenario{
		Schema: bank,
		Actors: map[string]func(context.Context, *pgxpool.Pool) error{
			"alice": transfer(1, 2),
			"bob":   transfer(2, 1),
		},
	})
	manual, err := os.ReadFile("../docs/explore.md")
	if err != nil || len(report.Findings) != 1 {
		t.Fatal(err, report)
	}
	if want := "```text\n" + report.Findings[0].String() + "\n```"; !strings.Contains(string(manual), want) {
		t.Errorf("docs/explore.md should show:\n%s", want)
	}
}

func TestOppositeTransfers(t *testing.T) {
	uowtest.Verify(t, uowtest.Scenario{
		Schema: bank,
		Actors: map[string]func(context.Context, *pgxpool.Pool) error{
			"alice": orderedTransfer(1, 2),
			"bob":   orderedTransfer(2, 1),
		},
		Check: bothCommitted,
	})
}

func TestReceiptIsSentOnce(t *testing.T) {
	db := uowtest.RetryOnce(uowtest.Open(t, bank, uow.Config{}))
	calls, receipts := 0, 0
	err := db.Do(t.Context(), uow.Options{}, func(_ context.Context, tx *uow.Tx) error {
		calls++
		tx.Queue(debit, 1)
		tx.AfterCommit(func(context.Context) error { receipts++; return nil })
		return nil
	})
	if err != nil || calls != 2 || receipts != 1 {
		t.Fatalf("got %v, %d calls and %d receipts", err, calls, receipts)
	}
}

// deposit reads and then writes with no lock, so two of them can lose an update.
func deposit(ctx context.Context, pool *pgxpool.Pool) error {
	balance, err := uow.Get[int64](ctx, pool, `SELECT balance FROM accounts WHERE id = 1`)
	if err != nil {
		return err
	}
	_, err = pool.Exec(ctx, `UPDATE accounts SET balance = $1 WHERE id = 1`, balance+10)
	return err
}

func TestManualShowsARealBrokenInvariant(t *testing.T) {
	report := uowtest.Explore(t, uowtest.Scenario{
		Schema: bank,
		Actors: map[string]func(context.Context, *pgxpool.Pool) error{"alice": deposit, "bob": deposit},
		Check: func(ctx context.Context, pool *pgxpool.Pool) error {
			balance, err := uow.Get[int64](ctx, pool, `SELECT balance FROM accounts WHERE id = 1`)
			if err == nil && balance != 120 {
				return fmt.Errorf("two deposits left %d, want 120", balance)
			}
			return err
		},
	})
	manual, err := os.ReadFile("../docs/explore.md")
	if err != nil || len(report.Findings) != 1 {
		t.Fatal(err, report)
	}
	if want, _, _ := strings.Cut(report.Findings[0].String(), "\n"); !strings.Contains(string(manual), "`"+want+"`") {
		t.Errorf("docs/explore.md should show:\n%s", want)
	}
}
