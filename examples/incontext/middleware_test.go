package incontext_test

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"maps"
	"net/http"

	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
)

var errRefused = errors.New("the handler answered with an error")

// transactional runs each request in one unit, which commits if the status is below 400.
func transactional(db *uow.DB, next http.Handler) http.Handler {
	once := uow.Options{Name: "request", Retry: &retry.Policy{MaxAttempts: 1}}
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		body, err := io.ReadAll(http.MaxBytesReader(w, r.Body, 1<<20)) // a slow client must not hold a connection
		if err != nil {
			http.Error(w, "the body is incomplete or too large", http.StatusBadRequest)
			return
		}
		held := &heldResponse{header: w.Header().Clone()}
		err = db.Do(r.Context(), once, func(ctx context.Context, _ *uow.Tx) error {
			r := r.WithContext(ctx)
			r.Body = io.NopCloser(bytes.NewReader(body))
			if next.ServeHTTP(held, r); held.status >= http.StatusBadRequest {
				return errRefused
			}
			return nil
		})
		switch {
		case errors.Is(err, uow.ErrCommitUnknown):
			http.Error(w, "this may have been saved: check before you repeat it", http.StatusInternalServerError)
		case err != nil && !errors.Is(err, errRefused):
			http.Error(w, "nothing was saved", http.StatusServiceUnavailable)
		default:
			maps.Copy(w.Header(), held.header)
			w.WriteHeader(cmp.Or(held.status, http.StatusOK))
			_, _ = held.WriteTo(w)
		}
	})
}

// heldResponse keeps a response from the client until its outcome is known.
type heldResponse struct {
	bytes.Buffer
	header http.Header
	status int
}

func (h *heldResponse) Header() http.Header { return h.header }

func (h *heldResponse) WriteHeader(status int) {
	if h.status < http.StatusOK { // the first one that is not informational counts
		h.status = status
	}
}
