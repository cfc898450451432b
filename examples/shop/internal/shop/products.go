package shop

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/pguow/pguow/examples/shop/internal/store"
	"github.com/pguow/pguow/optimistic"
	"github.com/pguow/pguow/uow"
)

// Product reads a product through the cache. It takes a DB so that nothing uncommitted is cached.
func (s *Service) Product(ctx context.Context, db *uow.DB, id int64) (store.Product, error) {
	if product, cached := s.cache.Get(id); cached {
		return product, nil
	}
	product, err := products.Get(ctx, db.Pool(), id)
	if err == nil {
		s.cache.Add(id, product)
	}
	return product, explain(err, id)
}

// EditProduct stores edit if the product is still at edit.Version.
func (s *Service) EditProduct(ctx context.Context, r uow.Runner, edit store.Product) (store.Product, error) {
	if err := cmp.Or(checkText("name", edit.Name), checkRange("price_cents", edit.PriceCents, maxPriceCents)); err != nil {
		return store.Product{}, err
	}
	stored, err := uow.Value(ctx, r, uow.Options{Name: "edit_product"}, func(ctx context.Context, tx *uow.Tx) (store.Product, error) {
		// A crash loses this hook, and the cache with it.
		tx.AfterEnd(func(_ context.Context, outcome error) error {
			if outcome == nil || errors.Is(outcome, uow.ErrCommitUnknown) {
				s.cache.Remove(edit.ID)
			}
			return nil
		})
		return products.Update(ctx, tx, edit)
	})
	if errors.Is(err, optimistic.ErrConflict) {
		s.cache.Remove(edit.ID) // the stale version may have come from here
	}
	return stored, explain(err, edit.ID)
}

func explain(err error, productID int64) error {
	switch {
	case errors.Is(err, optimistic.ErrNotFound):
		return fmt.Errorf("%w: product %d", ErrNotFound, productID)
	case errors.Is(err, optimistic.ErrConflict):
		return ErrStale
	}
	return err
}
