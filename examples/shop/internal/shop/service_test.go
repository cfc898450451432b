package shop

import (
	"context"
	"errors"
	"log/slog"
	"net/http/httptest"
	"runtime"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/pguow/pguow/examples/shop/internal/gateway"
	"github.com/pguow/pguow/examples/shop/internal/receipts"
	"github.com/pguow/pguow/examples/shop/internal/store"
	"github.com/pguow/pguow/internal/live"
	"github.com/pguow/pguow/internal/testenv/pgtest"
	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
	"github.com/pguow/pguow/uowtest"
)

const samovar = 12 // each warehouse has 5

var errChangedMind = errors.New("changed my mind")

// newShop returns a shop whose jobs nobody works, and whose cache does not expire.
func newShop(t *testing.T, config uow.Config) (*Service, *uow.DB) {
	db := uowtest.CheckLocks(t, uowtest.Open(t, "", config))
	if err := store.Migrate(t.Context(), db); err != nil {
		t.Fatal(err)
	}
	queue, err := receipts.NewQueue(db.Pool(), nil, slog.Default())
	if err != nil {
		t.Fatal(err)
	}
	return New(nil, queue, time.Hour), db
}

func samovars(n int64) Cart { return Cart{"ada@example.com", 1, []Item{{samovar, n}}} }

type books struct{ First, Second, Orders, Jobs int }

func wantBooks(t *testing.T, db *uow.DB, want books) {
	t.Helper()
	got, err := uow.Get[books](t.Context(), db.Pool(), `SELECT
		(SELECT quantity FROM stock WHERE (warehouse_id, product_id) = (1, $1)) AS first,
		(SELECT quantity FROM stock WHERE (warehouse_id, product_id) = (2, $1)) AS second,
		(SELECT count(*) FROM orders) AS orders, (SELECT count(*) FROM river_job) AS jobs`, samovar)
	if err != nil || got != want {
		t.Fatalf("got %+v, %v, want %+v", got, err, want)
	}
}

func TestMethodsComposeIntoOneUnit(t *testing.T) {
	s, db := newShop(t, uow.Config{})
	uowtest.RetryOnce(db)
	fetchAndSell := func(outcome error) error {
		return db.Do(t.Context(), uow.Options{}, func(ctx context.Context, tx *uow.Tx) error {
			if _, err := s.PlaceOrder(ctx, tx, "key", samovars(8)); !errors.Is(err, ErrOutOfStock) {
				t.Errorf("before the move: got %v", err)
			}
			if err := s.MoveStock(ctx, tx, Move{ProductID: samovar, From: 2, To: 1, Quantity: 3}); err != nil {
				return err
			}
			if _, err := s.PlaceOrder(ctx, tx, "key", samovars(8)); err != nil {
				return err
			}
			return outcome
		})
	}
	if err := fetchAndSell(errChangedMind); !errors.Is(err, errChangedMind) {
		t.Fatal(err)
	}
	wantBooks(t, db, books{First: 5, Second: 5})
	if err := fetchAndSell(nil); err != nil {
		t.Fatal(err)
	}
	wantBooks(t, db, books{First: 0, Second: 2, Orders: 1, Jobs: 1})
}

// Only tests of the whole program take these paths otherwise, and CheckLocks cannot see into its process.
func TestMovesOrdersAndPaymentsDeclareTheirLocks(t *testing.T) {
	s, db := newShop(t, uow.Config{})
	server := httptest.NewServer(gateway.NewServer())
	defer server.Close()
	var err error
	if s.payments, err = gateway.NewClient(server.URL); err != nil {
		t.Fatal(err)
	}
	if err := s.MoveAll(t.Context(), db, []Move{{samovar, 2, 1, 2}, {1, 1, 2, 1}}); err != nil {
		t.Fatal(err)
	}
	order, err := s.PlaceOrder(t.Context(), db, "key", Cart{"ada@example.com", 1, []Item{{samovar, 1}, {1, 1}}})
	if err != nil {
		t.Fatal(err)
	}
	if order, err = s.Pay(t.Context(), db, order.ID, "4242"); err != nil || order.ChargeID == nil {
		t.Fatalf("got %+v, %v, want a paid order", order, err)
	}
	wantBooks(t, db, books{First: 6, Second: 3, Orders: 1, Jobs: 1})
}

// race starts the calls while the samovars are locked, and lets go once all of them wait.
func race(t *testing.T, db *uow.DB, calls ...func() error) []error {
	dsn := db.Pool().Config().ConnString()
	holder, err := pgtest.Pool(t, dsn, 1).Begin(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	if _, err := holder.Exec(t.Context(), `SELECT FROM stock WHERE product_id = $1 FOR UPDATE`, samovar); err != nil {
		t.Fatal(err)
	}
	errs := make([]error, len(calls))
	var group sync.WaitGroup
	for i, call := range calls {
		group.Go(func() { errs[i] = call() })
	}
	const onServer = 2 // any more wait in line
	pgtest.WaitBlocked(t, dsn, onServer)
	for inLine := 0; inLine < len(calls)-onServer; runtime.Gosched() {
		_, inLine = live.Of(db.Pool()).Longest(0)
	}
	if err := holder.Rollback(t.Context()); err != nil {
		t.Error(err)
	}
	group.Wait()
	return errs
}

var noRetries = uow.Config{LockTimeout: time.Minute, Retry: retry.Policy{MaxAttempts: 1}}

func TestDoubleClickPlacesOneOrder(t *testing.T) {
	s, db := newShop(t, noRetries)
	click := func() error {
		_, err := s.PlaceOrder(t.Context(), db, "key", samovars(5))
		return err
	}
	if err := errors.Join(race(t, db, click, click, click)...); err != nil {
		t.Fatal(err)
	}
	wantBooks(t, db, books{First: 0, Second: 5, Orders: 1, Jobs: 1})
}

func TestLastItemsAreSoldOnce(t *testing.T) {
	s, db := newShop(t, noRetries)
	buy := func(key string) func() error {
		return func() error {
			_, err := s.PlaceOrder(t.Context(), db, key, samovars(4))
			return err
		}
	}
	errs := race(t, db, buy("a"), buy("b"))
	if !slices.Contains(errs, nil) || !errors.Is(errors.Join(errs...), ErrOutOfStock) {
		t.Fatalf("got %v, want one sale and one refusal", errs)
	}
	wantBooks(t, db, books{First: 1, Second: 5, Orders: 1, Jobs: 1})
}

func TestCacheIsEvictedOnlyByAPossibleCommitOrAConflict(t *testing.T) {
	s, db := newShop(t, uow.Config{})
	wantName := func(want string) store.Product {
		t.Helper()
		product, err := s.Product(t.Context(), db, 1)
		if err != nil || product.Name != want {
			t.Fatalf("got %+v, %v, want %s", product, err, want)
		}
		return product
	}
	edit := wantName("Kettle")
	edit.Name = "Urn"
	if _, err := s.EditProduct(t.Context(), db, edit); err != nil {
		t.Fatal(err)
	}
	stale := wantName("Urn")

	elsewhere, err := New(nil, nil, time.Hour).EditProduct(t.Context(), db, store.Product{ID: 1, Name: "Boiler", PriceCents: 1, Version: stale.Version})
	if err != nil {
		t.Fatal(err)
	}
	wantName("Urn") // another instance's hook does not reach this cache

	err = db.Do(t.Context(), uow.Options{}, func(ctx context.Context, tx *uow.Tx) error {
		if _, err := s.EditProduct(ctx, tx, elsewhere); err != nil {
			return err
		}
		return errChangedMind
	})
	if !errors.Is(err, errChangedMind) {
		t.Fatal(err)
	}
	wantName("Urn")

	if _, err := s.EditProduct(t.Context(), db, stale); !errors.Is(err, ErrStale) {
		t.Fatalf("got %v, want ErrStale", err)
	}
	edit = wantName("Boiler")

	edit.Name = "Pot"
	err = db.Do(t.Context(), uow.Options{}, func(ctx context.Context, tx *uow.Tx) error {
		if _, err := s.EditProduct(ctx, tx, edit); err != nil {
			return err
		}
		_, err := tx.Pgx().Conn().Exec(ctx, "COMMIT") // behind the unit's back, so it cannot tell
		return err
	})
	if !errors.Is(err, uow.ErrCommitUnknown) {
		t.Fatalf("got %v, want ErrCommitUnknown", err)
	}
	wantName("Pot")
}
