package diagnose

import (
	"context"
	"html"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/pguow/pguow/internal/testenv/pgtest"
)

// browse opens h in Chromium, and returns the document and the console's messages.
func browse(t *testing.T, h http.Handler, args ...string) (dom, console string) {
	t.Helper()
	chromium := pgtest.Need(t, "chromium")
	server := httptest.NewServer(h)
	defer server.Close()
	// Chromium's helpers may write here a moment after it has gone, which would fail t.TempDir.
	profile, err := os.MkdirTemp("", "pguow-chromium")
	must(t, err)
	defer os.RemoveAll(profile)
	args = append(args, "--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-component-update",
		"--disable-sync", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--enable-logging=stderr", "--user-data-dir="+profile)
	if os.Geteuid() == 0 {
		args = append(args, "--no-sandbox")
	}
	ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
	defer cancel()
	var stderr strings.Builder
	cmd := exec.CommandContext(ctx, chromium, append(args, server.URL+"/debug/uow")...)
	cmd.Stderr, cmd.WaitDelay = &stderr, 10*time.Second
	output, err := cmd.Output()
	if err != nil {
		t.Fatalf("%v\n%s", err, &stderr)
	}
	for line := range strings.Lines(stderr.String()) {
		if strings.Contains(line, ":CONSOLE") {
			console += line
		}
	}
	return string(output), console
}

func TestBrowserRefreshesAndShowsNamesAsText(t *testing.T) {
	const markup = `</b><img src=x alt=name>&amp;`
	pgtest.Need(t, "chromium")
	s := newService(t, "4")
	s.deadlock(markup, markup)
	h, mux := Handler(s.db), http.NewServeMux()
	var requests atomic.Int32
	mux.HandleFunc("/debug/uow", func(w http.ResponseWriter, r *http.Request) {
		switch requests.Add(1) {
		case 1:
			h.ServeHTTP(w, r)
		case 2:
			<-s.start("latecomer "+markup, accounts.ForUpdate(1))
			s.stage.Session(markup).Block(`DELETE FROM accounts`)
			fresh := Handler(s.db)
			_, _ = w.Write([]byte(answered(t, fresh, "/")))
		default:
			_, _ = w.Write([]byte("Please log in"))
		}
	})

	dom, console := browse(t, mux, "--dump-dom", "--virtual-time-budget=7000")
	wantAll(t, dom, "latecomer "+html.EscapeString(markup), "blocks 1", `data-state="stale"`)
	if strings.Contains(dom, "<img") || console != "" {
		t.Errorf("console: %s\n%s", console, dom)
	}
}

func TestBrowserDrawsAJam(t *testing.T) {
	pgtest.Need(t, "chromium")
	h := Handler(jam(t).db)
	dom, console := browse(t, h, "--dump-dom", "--virtual-time-budget=3000")
	wantAll(t, dom, `data-state="live"`, ">exhausted<", "close account")
	if console != "" { // where a style or script that the policy refused would show
		t.Error(console)
	}
}
