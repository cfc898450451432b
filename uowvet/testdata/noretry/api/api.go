package api

import (
	"context"
	"net/http"

	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
)

// Handle has more reports, marked alone, when its package is checked without main.
func Handle(db *uow.DB, w http.ResponseWriter, r *http.Request) {
	count := 0
	db.Do(r.Context(), uow.Options{}, func(context.Context, *uow.Tx) error {
		count++      // alone `accumulates`
		w.Write(nil) // alone `writes the HTTP response`
		return nil
	})
	db.Do(r.Context(), uow.Options{Retry: &retry.Policy{}}, func(context.Context, *uow.Tx) error {
		count++      // want `accumulates`
		w.Write(nil) // want `writes the HTTP response`
		return nil
	})
}
