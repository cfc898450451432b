package tenants

import (
	"context"
	"fmt"
	"log/slog"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"
	"github.com/jackc/pgx/v5/tracelog"
	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/pguow/pguow/diagnose"
	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
)

// describe prints an error, and each field of the server's.
func describe(err error) string { return fmt.Sprintf("%v %#v", err, failure.Server(err)) }

func wantNoValue(t *testing.T, where, text string, values ...string) {
	t.Helper()
	for _, value := range values {
		if i := strings.Index(text, value); i >= 0 {
			t.Errorf("%s shows a value: %s", where, text[max(0, i-200):i+len(value)])
		}
	}
}

// transcript is text that several goroutines write.
type transcript struct {
	mu   sync.Mutex
	text strings.Builder
}

func (tr *transcript) Write(p []byte) (int, error) {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	return tr.text.Write(p)
}

func (tr *transcript) String() string {
	tr.mu.Lock()
	defer tr.mu.Unlock()
	return tr.text.String()
}

func TestValuesReachNoLogSpanOrPage(t *testing.T) {
	t.Parallel()
	s := newSite(t, bySetting)
	s.eachMode(t, func(t *testing.T, r route) {
		var log, traced transcript
		spans := tracetest.NewSpanRecorder()
		pool := r.pool(t, 2, func(c *pgxpool.Config) {
			c.ConnConfig.Tracer = &tracelog.TraceLog{LogLevel: tracelog.LogLevelInfo,
				Logger: tracelog.LoggerFunc(func(_ context.Context, _ tracelog.LogLevel, _ string, data map[string]any) {
					fmt.Fprintf(&traced, "%v %#[1]v\n", data["args"])
				})}
		})
		db := newDB(t, pool, uow.Config{
			Logger: slog.New(slog.NewTextHandler(&log, nil)), SlowAfter: time.Nanosecond,
			TracerProvider: sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(spans)),
		})
		ctx := with(t.Context(), map[string]string{"app.tenant": "a", "app.user": "secret", "search_path": "secret, public"})
		for _, open := range openings {
			kit.OK(t, open(ctx, db, uow.Options{Settings: map[string]string{"app.user": "another secret"}}))
			kit.Code(t, open(ctx, db, uow.Options{Settings: map[string]string{"work_mem": "secret"}}), "22023")
		}

		release := s.hold(t, "a", 1)
		o := declaring(accounts.ForNoKeyUpdate(1))
		o.Name, o.LockTimeout, o.Retry = "impatient", time.Millisecond, &retry.Policy{MaxAttempts: 2}
		timedOut := db.Do(ctx, o, steps())
		kit.Code(t, timedOut, "55P03")
		o.Name, o.LockTimeout = "patient", time.Minute
		wait := kit.Go(func() error { return db.Apply(ctx, o, uow.SQL(addSQL, 1)) })
		pgtest.WaitBlocked(t, s.adminDSN, 1)
		shown := map[string]string{}
		handler := diagnose.Handler(db)
		for _, format := range []string{"html", "json"} {
			page := httptest.NewRecorder()
			handler.ServeHTTP(page, httptest.NewRequest(http.MethodGet, "/?format="+format, nil))
			shown[format] = page.Body.String()
		}
		inlined := kit.One[bool](t, s.admin, `SELECT count(*) > 0 FROM pg_stat_activity WHERE datname = current_database() AND usename = 'app' AND query ~ 'secret'`)
		release()
		kit.OK(t, wait())
		if inlined && r.mode != pgx.QueryExecModeSimpleProtocol {
			t.Error("the server shows a value in the text of a query")
		}

		shown["error"], shown["log"], shown["tracer"] = describe(timedOut), log.String(), traced.String()
		for _, span := range spans.Ended() {
			shown["spans"] += fmt.Sprintln(span.Name(), span.Attributes(), span.Events(), span.Status())
		}
		for where, proof := range map[string]string{
			"html": " for a row of ", "json": "uow:patient", "error": "impatient", "log": "slow unit", "tracer": "app.user", "spans": "22023",
		} {
			if !strings.Contains(shown[where], proof) {
				t.Errorf("%s lacks %q, so it proves nothing", where, proof)
			}
			wantNoValue(t, where, shown[where], "secret")
		}
	})
}
