package incontext_test

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/pguow/pguow/uow"
	"github.com/pguow/pguow/uowtest"
)

// open has one connection, so nothing here can pass by taking a second.
func open(t *testing.T, more string) *service {
	t.Helper()
	db, err := uow.Open(t.Context(), withPoolOfOne(uowtest.NewDatabase(t, schema+";"+more)), uow.Config{})
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(db.Close)
	return newService(db)
}

func withPoolOfOne(dsn string) string {
	switch {
	case !strings.Contains(dsn, "://"):
		return dsn + " pool_max_conns=1"
	case strings.Contains(dsn, "?"):
		return dsn + "&pool_max_conns=1"
	}
	return dsn + "?pool_max_conns=1"
}

func (s *service) wantBalances(t *testing.T, want string) {
	t.Helper()
	got, err := uow.Get[string](t.Context(), s.ambient, `SELECT string_agg(balance::text, ' ' ORDER BY id) FROM accounts`)
	if err != nil || got != want {
		t.Errorf("the balances are %q, want %q; error %v", got, want, err)
	}
}

func TestTheManagerJoinsAndRefusesALostContext(t *testing.T) {
	s, sent := open(t, ""), 0
	work := func(ctx context.Context) error {
		return errors.Join(s.Transfer(ctx, 1, 2, 10), s.publish(ctx, func(context.Context) error { sent++; return nil }))
	}
	if err := errors.Join(work(t.Context()), s.manager.Do(t.Context(), work)); err != nil {
		t.Fatal(err)
	}
	err := s.manager.Do(t.Context(), func(ctx context.Context) error {
		return errors.Join(s.manager.Do(ctx, work), s.repo.Add(context.Background(), 1, 5))
	})
	if !errors.Is(err, uow.ErrNested) || sent != 2 {
		t.Errorf("a lost context returned %v, after %d events", err, sent)
	}
	s.wantBalances(t, "80 120")
}

func TestTheResponseTellsWhatWasCommitted(t *testing.T) {
	s := open(t, `CREATE TABLE late (n int UNIQUE DEFERRABLE INITIALLY DEFERRED)`)
	for _, c := range []struct {
		name, sql    string
		answer, want int
		balances     string
	}{
		{"an error status", `SELECT 1`, 409, 409, "100 100"},
		{"a failure at the commit", `INSERT INTO late VALUES (1), (1)`, 201, 503, "100 100"},
		{"a dropped error that is worth a retry", `DO $$ BEGIN RAISE serialization_failure; END $$`, 201, 503, "100 100"},
		{"a commit", `SELECT 1`, 201, 201, "90 110"},
		{"an unknown outcome", "", 201, 500, "80 120"},
	} {
		t.Run(c.name, func(t *testing.T) {
			calls, response := 0, httptest.NewRecorder()
			transactional(s.db, http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
				calls++
				if err := s.Transfer(r.Context(), 1, 2, 10); err != nil {
					t.Error(err)
				}
				if tx, _ := s.db.Current(r.Context()); c.sql == "" {
					_, _ = tx.Pgx().Conn().Exec(r.Context(), "COMMIT") // behind the unit's back
				} else {
					_, _ = s.ambient.Exec(r.Context(), c.sql)
				}
				w.Header().Set("Location", "/transfers/1")
				w.WriteHeader(c.answer)
				_, _ = io.Copy(w, r.Body)
			})).ServeHTTP(response, httptest.NewRequestWithContext(t.Context(), http.MethodPost, "/", strings.NewReader("echo")))

			handlers := c.want == c.answer
			if response.Code != c.want || calls != 1 || handlers != (response.Body.String() == "echo") || handlers != (response.Header().Get("Location") != "") {
				t.Errorf("got %d %v %q after %d calls, want %d after one", response.Code, response.Header(), response.Body, calls, c.want)
			}
			s.wantBalances(t, c.balances)
		})
	}
}
