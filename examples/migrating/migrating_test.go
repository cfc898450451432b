package migrating_test

import (
	"context"
	"errors"
	"testing"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/uow"
	"github.com/pguow/pguow/uowtest"
)

// newBank has one connection, so nothing here can pass by taking a second.
func newBank(t *testing.T) *bank {
	t.Helper()
	config, err := pgxpool.ParseConfig(uowtest.NewDatabase(t, schema))
	if err != nil {
		t.Fatal(err)
	}
	config.MaxConns = 1
	pool, db, err := connect(t.Context(), config)
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(pool.Close)
	t.Cleanup(db.Close)
	return &bank{pool: pool, db: db}
}

func (b *bank) wantState(t *testing.T, want string) {
	t.Helper()
	got, err := uow.Get[string](t.Context(), b.pool, `SELECT concat_ws(' ',
		(SELECT string_agg(balance::text, ' ' ORDER BY id) FROM accounts),
		(SELECT string_agg(body, ', ' ORDER BY body) FROM notes))`)
	if err != nil || got != want {
		t.Errorf("the tables hold %q, want %q; error %v", got, want, err)
	}
}

func TestOldAndNewTransfersShareAPool(t *testing.T) {
	b, notified := newBank(t), 0
	b.notify = func(context.Context) error { notified++; return nil }
	uowtest.RetryOnce(b.db)
	for _, transfer := range []func(context.Context, int64, int64, int64) error{b.transferBefore, b.transferAfter, b.transferOnPlainPgx} {
		if err := transfer(t.Context(), 1, 2, 10); err != nil {
			t.Fatal(err)
		}
		if err := transfer(t.Context(), 1, 2, 1000); !isCheckViolation(err) {
			t.Errorf("an overdraft returned %v", err)
		}
	}
	b.wantState(t, "70 130")
	if notified != 2 {
		t.Errorf("%d notifications, want one for each of the two transfers that send one", notified)
	}
}

func TestPropagation(t *testing.T) {
	b := newBank(t)
	if err := errors.Join(b.withdraw(t.Context(), 1, 10, "rent"), b.withdraw(t.Context(), 1, 10, "")); err != nil {
		t.Fatal(err)
	}
	b.wantState(t, "80 100 rent")
	if err := b.withdraw(t.Context(), 1, 1000, "yacht"); !isCheckViolation(err) {
		t.Errorf("an overdraft returned %v", err)
	}
	b.wantState(t, "80 100 rent, withdrawal failed")
}
