package main

import (
	"context"
	"flag"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/examples/shop/internal/gateway"
	"github.com/pguow/pguow/internal/testenv/pgtest"
	"github.com/pguow/pguow/uow"
)

const (
	// childVar makes the test binary the shop, so that the race detector watches that too.
	childVar = "SHOP_TEST_CHILD"
	// hookMailVar names a gateway to which the child mails from a hook, and not through River.
	hookMailVar = "SHOP_TEST_HOOK_MAIL"

	patience = 3 * time.Minute
)

func TestMain(m *testing.M) {
	if os.Getenv(childVar) == "" {
		// These tests mostly wait, so more of them can run at once than there are cores.
		if err := flag.Set("test.parallel", "4"); err != nil {
			panic(err)
		}
		os.Exit(m.Run())
	}
	go func() {
		_, _ = io.Copy(io.Discard, os.Stdin) // ends with the test process
		os.Exit(3)
	}()
	if mail, err := gateway.NewClient(os.Getenv(hookMailVar)); err == nil {
		start(settings{receipts: hookReceipts{mail}})
	} else {
		main()
	}
}

type hookReceipts struct{ mail *gateway.Client }

func (h hookReceipts) Send(_ context.Context, tx *uow.Tx, receipt gateway.Receipt) error {
	tx.AfterCommit(func(ctx context.Context) error { return h.mail.Mail(ctx, receipt) })
	return nil
}

// world is what instances share: a database and a gateway.
type world struct {
	*testing.T
	dsn        string
	pool       *pgxpool.Pool
	gateway    *gateway.Server
	gatewayURL string
}

func newWorld(t *testing.T) world {
	w := world{T: t, dsn: pgtest.NewDatabase(t, ""), gateway: gateway.NewServer()}
	w.pool, w.gatewayURL = pgtest.Pool(t, w.dsn, 4), listen(t, w.gateway)
	return w
}

func listen(t *testing.T, handler http.Handler) (url string) {
	server := httptest.NewServer(handler)
	t.Cleanup(server.Close)
	return server.URL
}

func (w world) exec(sql string, args ...any) {
	w.Helper()
	if _, err := w.pool.Exec(w.Context(), sql, args...); err != nil {
		w.Fatal(err)
	}
}

func rows[T any](w world, sql string, args ...any) []T {
	w.Helper()
	list, err := uow.Select[T](w.Context(), w.pool, sql, args...)
	if err != nil {
		w.Fatal(err)
	}
	return list
}

func (w world) number(sql string, args ...any) int {
	w.Helper()
	return rows[int](w, sql, args...)[0]
}

// until returns once the server says that the SQL condition holds.
func (w world) until(condition string, args ...any) {
	w.Helper()
	eventually(w.T, condition, func() bool { return rows[bool](w, "SELECT "+condition, args...)[0] })
}

// untilDisconnected returns once the backends of the named instance have ended their
// transactions, reported their statistics and gone.
func (w world) untilDisconnected(name string) {
	w.Helper()
	w.until(`NOT EXISTS (SELECT FROM pg_stat_activity WHERE datname = current_database() AND starts_with(application_name, $1))`, name)
}

// checkReceipts waits for River, and wants a receipt for each order and for nothing else.
func (w world) checkReceipts() {
	w.Helper()
	w.until(`NOT EXISTS (SELECT FROM river_job WHERE state <> 'completed')`)
	orders := rows[gateway.Receipt](w, `SELECT id AS order_id, email, total_cents FROM orders ORDER BY id`)
	if mailed := w.gateway.Receipts(); !slices.Equal(mailed, orders) {
		w.Errorf("orders with no receipt: %v; receipts with no order: %v", without(orders, mailed), without(mailed, orders))
	}
}

func without[T comparable](all, some []T) []T {
	return slices.DeleteFunc(slices.Clone(all), func(v T) bool { return slices.Contains(some, v) })
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(25 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("still not so after %v: %s", patience, what)
		}
	}
}

// instance is a shop in a process of its own.
type instance struct {
	t       *testing.T
	process *os.Process
	exited  chan struct{}
	exitErr error

	mu     sync.Mutex
	output strings.Builder
}

// launch starts an instance whose connections bear name. Its flags override the test's own.
func (w world) launch(name string, env []string, flags ...string) *instance {
	w.Helper()
	self, err := os.Executable()
	if err != nil {
		w.Fatal(err)
	}
	// The long wait for a connection keeps a busy machine from causing a 503.
	defaults := []string{"-addr=127.0.0.1:0", "-admin=127.0.0.1:0", "-pool=4", "-acquire-timeout=1m", "-gateway=" + w.gatewayURL}
	in := &instance{t: w.T, exited: make(chan struct{})}
	cmd := exec.Command(self, append(defaults, flags...)...)
	cmd.Env = append(cmd.Environ(), childVar+"=1", databaseVar+"="+w.dsn, "PGAPPNAME="+name)
	cmd.Env = append(cmd.Env, env...)
	cmd.Stdout, cmd.Stderr = in, in
	if _, err := cmd.StdinPipe(); err != nil {
		w.Fatal(err)
	}
	if err := cmd.Start(); err != nil {
		w.Fatal(err)
	}
	in.process = cmd.Process
	go func() {
		in.exitErr = cmd.Wait()
		close(in.exited)
	}()
	w.Cleanup(func() {
		in.kill()
		if strings.Contains(in.printed(), "DATA RACE") {
			w.Errorf("%s has a data race", name)
		}
		if w.Failed() {
			w.Logf("%s printed:\n%s", name, in.printed())
		}
	})
	return in
}

func (in *instance) Write(p []byte) (int, error) {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.output.Write(p)
}

func (in *instance) printed() string {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.output.String()
}

func (in *instance) running() bool {
	select {
	case <-in.exited:
		return false
	default:
		return true
	}
}

// address waits until the instance prints the URL of one of its parts.
func (in *instance) address(part string) string {
	in.t.Helper()
	line := regexp.MustCompile(`(?m)^` + part + ` +(http://\S+)\n`)
	eventually(in.t, "it prints the URL of "+part, func() bool { return !in.running() || line.MatchString(in.printed()) })
	match := line.FindStringSubmatch(in.printed())
	if match == nil {
		in.t.Fatalf("the instance ended without serving %s: %v", part, in.exitErr)
	}
	return match[1]
}

// metric returns the first value whose series starts with a match of pattern.
func (in *instance) metric(pattern string) int {
	in.t.Helper()
	page := send("GET", in.address("metrics"), "", "").want(in.t, 200).body
	match := regexp.MustCompile(`(?m)^` + pattern + `.* (\d+)$`).FindStringSubmatch(page)
	if match == nil {
		in.t.Fatalf("no %s in:\n%s", pattern, page)
	}
	value, err := strconv.Atoi(match[1])
	if err != nil {
		in.t.Fatal(err)
	}
	return value
}

func (in *instance) kill() {
	_ = in.process.Kill() // SIGKILL; fails if it has exited
	<-in.exited
}

func (in *instance) terminate() {
	in.t.Helper()
	if err := in.process.Signal(syscall.SIGTERM); err != nil {
		in.t.Fatal(err)
	}
}

func (in *instance) wait() error {
	in.t.Helper()
	eventually(in.t, "the instance exits", func() bool { return !in.running() })
	return in.exitErr
}

// stop wants a graceful end.
func (in *instance) stop() {
	in.t.Helper()
	in.terminate()
	if err := in.wait(); err != nil {
		in.t.Errorf("shutting down: %v", err)
	}
}

// answer has the status 0, and the error as its body, if none came.
type answer struct {
	status int
	header http.Header
	body   string
}

// send takes a header as "Name: value", or none.
func send(method, url, header, body string) answer {
	request, err := http.NewRequest(method, url, strings.NewReader(body))
	if err != nil {
		return answer{body: err.Error()}
	}
	if name, value, ok := strings.Cut(header, ": "); ok {
		request.Header.Set(name, value)
	}
	response, err := (&http.Client{Timeout: patience}).Do(request)
	if err != nil {
		return answer{body: err.Error()}
	}
	defer response.Body.Close()
	content, err := io.ReadAll(response.Body)
	if err != nil {
		return answer{body: err.Error()}
	}
	return answer{response.StatusCode, response.Header, string(content)}
}

func (a answer) want(t *testing.T, status int, parts ...string) answer {
	t.Helper()
	if a.status != status || slices.ContainsFunc(parts, func(part string) bool { return !strings.Contains(a.body, part) }) {
		t.Fatalf("got %d %s, want %d with %q", a.status, a.body, status, parts)
	}
	return a
}

// order buys one of a product in the background, with key as the name in its email address too.
func order(url, key, warehouse, product string) <-chan answer {
	answered := make(chan answer, 1)
	go func() {
		answered <- send("POST", url+"/orders", "Idempotency-Key: "+key,
			`{"email":"`+key+`@example.com","warehouse_id":`+warehouse+`,"items":[{"product_id":`+product+`,"quantity":1}]}`)
	}()
	return answered
}
