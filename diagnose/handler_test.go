package diagnose

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/live"
	"github.com/pguow/pguow/internal/testenv/pgtest"
	"github.com/pguow/pguow/internal/testenv/waitstest"
	"github.com/pguow/pguow/internal/testenv/wireproxy"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
)

func get(h http.Handler, target string) *httptest.ResponseRecorder {
	w := httptest.NewRecorder()
	h.ServeHTTP(w, httptest.NewRequest(http.MethodGet, target, nil))
	return w
}

func read(t *testing.T, h http.Handler) (s snapshot) {
	t.Helper()
	must(t, json.Unmarshal(get(h, "/?format=json").Body.Bytes(), &s))
	return s
}

// answered asks until the server's view is there: on a loaded machine a look may time out.
func answered(t *testing.T, h http.Handler, target string) (body string) {
	t.Helper()
	eventually(t, "the server answers", func() bool {
		body = get(h, target).Body.String()
		return !strings.Contains(body, "did not answer")
	})
	return body
}

func readAnswered(t *testing.T, h http.Handler) (s snapshot) {
	t.Helper()
	must(t, json.Unmarshal([]byte(answered(t, h, "/?format=json")), &s))
	return s
}

func wantAll(t *testing.T, text string, parts ...string) {
	t.Helper()
	for _, part := range parts {
		if !strings.Contains(text, part) {
			t.Errorf("want %q in\n%s", part, text)
		}
	}
}

func draw(sessions []*session) string {
	var drawn []string
	for _, s := range sessions {
		drawn = append(drawn, fmt.Sprintf("%s/%s(%s)", s.Unit, s.Application, draw(s.Waiters)))
	}
	return strings.Join(drawn, " ")
}

func TestAnExhaustedPoolIsExplained(t *testing.T) {
	h := Handler(jam(t).db)
	s := readAnswered(t, h)

	if p := s.Pool; p.Used != 4 || p.Limit != 4 || p.Waiters != 2 || len(p.Direct) != 1 || !strings.HasPrefix(p.Direct[0].Site, "jam_test.go:") {
		t.Errorf("pool: %+v", p)
	}
	const tree = "checkout/shop uow:checkout(transfer/shop uow:transfer(/nightly-report() close account/shop uow:close account()))"
	if got := draw(s.Server.Blockers); got != tree {
		t.Fatalf("the waits are\n%s\nwant\n%s", got, tree)
	}
	root := s.Server.Blockers[0]
	if root.Behind != 3 || root.State != "idle in transaction" || root.Waiters[0].Wants != "a row of public.accounts FOR NO KEY UPDATE" {
		t.Errorf("root %+v, waiter %+v", root, root.Waiters[0])
	}
	var phases []string
	for _, u := range s.Units {
		phases = append(phases, u.Phase)
	}
	if want := []string{"callback", "open", "open", "acquire", "acquire"}; !slices.Equal(phases, want) {
		t.Errorf("the phases are %v, want %v", phases, want)
	}
	if u := s.Units[0]; int32(u.PID) != root.PID || u.Site != root.Site || u.Held <= 0 || !slices.Equal(u.Locks, []string{"accounts FOR NO KEY UPDATE × 1"}) {
		t.Errorf("unit %+v, root %+v", u, root)
	}
	if len(s.Deadlocks) != 1 || len(s.Retries) != 1 || s.Retries[0].Reason != "deadlock" || s.Deadlocks[0].Table != "accounts" {
		t.Fatalf("deadlocks %+v, retries %+v", s.Deadlocks, s.Retries)
	}
	wantAll(t, s.Deadlocks[0].Explanation, `unit "refund" at jam_test.go`, `unit "payout" at jam_test.go`)
	wantAll(t, answered(t, h, "/"), ">exhausted<", "blocks 3", "nightly-report", "Held outside a unit", "</html>")
}

func TestUnitsInLineAreShown(t *testing.T) {
	s := newService(t, "4")
	<-s.start("checkout", accounts.ForNoKeyUpdate(2))
	for i, name := range []string{"transfer", "transfer", "<refund>", "payout", "payout"} {
		s.start(name, accounts.ForNoKeyUpdate(2))
		s.blocked(min(i+1, 2))
		eventually(t, "the unit waits", func() bool { return read(t, Handler(s.db)).InLine == max(0, i-1) })
	}
	h := Handler(s.db)
	shown := read(t, h)
	if len(shown.Lines) != 1 || shown.Lines[0].Waited <= 0 || !strings.HasPrefix(shown.Lines[0].HeadSite, "jam_test.go:") {
		t.Fatalf("lines: %+v", shown.Lines)
	}
	if l := shown.Lines[0]; l.Table != "accounts" || l.Waiting != 3 || l.OnServer != 2 || l.Head != "<refund>" || l.Holder != "checkout" {
		t.Errorf("line: %+v", l)
	}
	eventually(t, "the last unit is in phase line", func() bool { return read(t, h).Units[5].Phase == "line" })
	wantAll(t, get(h, "/").Body.String(), "3 wait for a declared lock", "a key of <b>accounts", "&lt;refund&gt;")
}

func TestACycleIsMarkedAndOtherDatabasesAreLeftOut(t *testing.T) {
	server := waitstest.SharedServer(t)
	ours, theirs := waitstest.New(t, server), waitstest.New(t, server)
	const one, two = `SELECT pg_advisory_lock(1)`, `SELECT pg_advisory_lock(2)`
	a, b := theirs.Session("a", one), theirs.Session("b", two)
	a.Block(two)
	b.Block(one)

	if s := readAnswered(t, Handler(open(t, ours.DSN))); s.Server.Error != "" || len(s.Server.Blockers) != 0 {
		t.Errorf("got %+v", s.Server)
	}
	wantAll(t, answered(t, Handler(open(t, theirs.DSN)), "/"), fmt.Sprint("deadlock: waits for ", a.PID), fmt.Sprint("deadlock: waits for ", b.PID))
}

func TestLongListsAreCutAndSaySo(t *testing.T) {
	s := newService(t, "1")
	for range maxUnits + 1 {
		s.start("queued")
	}
	s.stage.Session("holder", "BEGIN", "LOCK accounts")
	for range 7 {
		s.stage.Session("reader").Block("TABLE accounts")
	}
	eventually(t, "all units run", func() bool { return live.Of(s.db.Pool()).Waiters.Load() == maxUnits })
	wantAll(t, answered(t, Handler(s.db), "/"), "200 of 201", "blocks 7", "and 2 more")
}

func TestNoKeyArgumentOrQueryIsShown(t *testing.T) {
	const canary = "987650123"
	s := newService(t, "4")
	policy := &retry.Policy{MaxAttempts: 2, Also: func(error) bool { return true }}
	err := s.db.Apply(t.Context(), uow.Options{Name: "cast", Retry: policy}, uow.SQL(`SELECT $1::text::int`, "x"+canary))
	if err == nil || !strings.Contains(err.Error(), canary) {
		t.Fatalf("the error holds no canary: %v", err)
	}
	<-s.start("holder", lockorder.AdvisoryID(987650123), accounts.ForUpdate(1, 987650123).AllowMissing())
	s.stage.Session("a").Block(`SELECT pg_advisory_lock(` + canary + `)`)
	s.stage.Session("b").Block("-- name: Set" + canary + "\nupdate accounts SET balance = " + canary)

	h := Handler(s.db)
	for _, target := range []string{"/", "/?format=json"} {
		body := answered(t, h, target)
		wantAll(t, body, "cast", "an advisory lock", "UPDATE", "advisory × 1")
		if password := s.db.Pool().Config().ConnConfig.Password; strings.Contains(body, canary) || strings.Contains(body, password) {
			t.Errorf("%s shows a secret:\n%s", target, body)
		}
	}
}

func TestTheProcessIsShownWhenTheServerIsNot(t *testing.T) {
	proxy, err := wireproxy.Start(pgtest.NewDatabase(t, ""))
	must(t, err)
	t.Cleanup(proxy.Close)
	s := &service{t: t, db: open(t, proxy.DSN())}
	t.Cleanup(s.units.Wait)
	<-s.start("checkout")

	proxy.Inject(wireproxy.Fault{Mode: wireproxy.Blackhole, Match: func(sql string) bool { return strings.Contains(sql, "pg_blocking_pids") }})
	if got := read(t, Handler(s.db)); !strings.Contains(got.Server.Error, "did not answer") || got.Running != 1 {
		t.Errorf("a silent server: %+v", got)
	}
	proxy.Refuse(true)
	h := Handler(s.db)
	wantAll(t, answered(t, h, "/"), "the server cannot be reached", "checkout")
	proxy.Refuse(false)
	eventually(t, "the page recovers", func() bool { return read(t, h).Server.Error == "" })
}

func borrow(t *testing.T, beforeConnect func(context.Context, *pgx.ConnConfig) error) *uow.DB {
	config, err := pgxpool.ParseConfig(pgtest.NewDatabase(t, ""))
	must(t, err)
	config.BeforeConnect = beforeConnect
	pool, err := pgxpool.NewWithConfig(t.Context(), config)
	must(t, err)
	t.Cleanup(pool.Close)
	db, err := uow.New(pool, uow.Config{})
	must(t, err)
	t.Cleanup(db.Close)
	return db
}

func TestRequestsShareOneConnectionASecond(t *testing.T) {
	for name, outcome := range map[string]error{"that works": nil, "that fails": errors.New("no token for hunter2")} {
		t.Run(name, func(t *testing.T) {
			var connections atomic.Int64
			db := borrow(t, func(context.Context, *pgx.ConnConfig) error {
				connections.Add(1)
				return outcome
			})
			h, started := Handler(db), time.Now()
			var clients sync.WaitGroup
			for range 20 {
				clients.Go(func() {
					for range 10 {
						if body := get(h, "/?format=json").Body.String(); strings.Contains(body, "hunter2") {
							t.Error(body)
						}
					}
				})
			}
			clients.Wait()
			if n, most := connections.Load(), 1+int64(time.Since(started)/freshFor); n < 1 || n > most || db.Pool().Stat().TotalConns() != 0 {
				t.Errorf("%d connections, want 1 to %d, and none of the pool's", n, most)
			}
		})
	}
}

func TestAStuckBeforeConnectDoesNotHoldUpThePage(t *testing.T) {
	db := borrow(t, func(context.Context, *pgx.ConnConfig) error {
		<-t.Context().Done()
		return context.Canceled
	})
	wantAll(t, read(t, Handler(db)).Server.Error, "did not answer")
}

func TestMethodsAndFormats(t *testing.T) {
	h := Handler(borrow(t, nil))
	for _, c := range []struct {
		method, target, accept string
		status                 int
		contentType            string
	}{
		{http.MethodGet, "/any/path", "text/html,*/*", http.StatusOK, "text/html"},
		{http.MethodGet, "/", "application/json", http.StatusOK, "application/json"},
		{http.MethodGet, "/?format=html", "application/json", http.StatusOK, "text/html"},
		{http.MethodGet, "/?format=xml", "", http.StatusBadRequest, "text/plain"},
		{http.MethodPost, "/", "", http.StatusMethodNotAllowed, "text/plain"},
	} {
		w, r := httptest.NewRecorder(), httptest.NewRequest(c.method, c.target, nil)
		r.Header.Set("Accept", c.accept)
		if h.ServeHTTP(w, r); w.Code != c.status || !strings.HasPrefix(w.Header().Get("Content-Type"), c.contentType) {
			t.Errorf("%+v: got %d, %v", c, w.Code, w.Header())
		}
	}
	if body := get(h, "/?format=json").Body.String(); strings.Contains(body, "null") {
		t.Errorf("an empty list must be []:\n%s", body)
	}
}
