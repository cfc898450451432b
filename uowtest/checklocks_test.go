package uowtest_test

import (
	"context"
	"os"
	"strings"
	"testing"

	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/uow"
	"github.com/pguow/pguow/uowtest"
)

func newCheckedBank(t testing.TB) *uow.DB {
	return uowtest.CheckLocks(t, uowtest.Open(t, bank, uow.Config{}))
}

func forgetfulTransfer(ctx context.Context, db *uow.DB, from, to int64) error {
	unit := uow.Options{Name: "transfer", Locks: lockorder.Set{accounts.ForNoKeyUpdate(from)}}
	return db.Do(ctx, unit, func(_ context.Context, tx *uow.Tx) error {
		tx.Queue(debit, from)
		tx.Queue(credit, to)
		return nil
	})
}

func TestCheckLocksPageShowsARealReport(t *testing.T) {
	r := kit.Record(t)
	kit.OK(t, forgetfulTransfer(t.Context(), newCheckedBank(r), 1, 2))
	reports, _ := r.End()
	page, err := os.ReadFile("../docs/checklocks.md")
	kit.OK(t, err)
	if want := "```text\n" + strings.Join(reports, "\n") + "\n```"; !strings.Contains(string(page), want) {
		t.Errorf("docs/checklocks.md should show:\n%s", want)
	}
}

func TestCheckLocksRefusesNil(t *testing.T) {
	r := kit.Record(t)
	uowtest.CheckLocks(r, nil)
	if reports, _ := r.End(); len(reports) != 1 || !strings.Contains(reports[0], "a nil DB") {
		t.Errorf("got %q", reports)
	}
}
