package api

import (
	"context"
	"net/http"

	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
)

// Handle is reported only where a unit brings its own policy, since main switches retries off.
func Handle(db *uow.DB, w http.ResponseWriter, r *http.Request) {
	count := 0
	db.Do(r.Context(), uow.Options{}, func(context.Context, *uow.Tx) error {
		count++
		w.Write(nil)
		return nil
	})
	db.Do(r.Context(), uow.Options{Retry: &retry.Policy{}}, func(context.Context, *uow.Tx) error {
		count++      // want `accumulates`
		w.Write(nil) // want `writes the HTTP response`
		return nil
	})
}
