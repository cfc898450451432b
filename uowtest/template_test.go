package uowtest_test

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/testenv/pgserver"
	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/uow"
	"github.com/pguow/pguow/uowtest"
)

func templateOf(sql string, calls *atomic.Int32) *uowtest.Template {
	return uowtest.NewTemplate(func(ctx context.Context, dsn string) error {
		calls.Add(1)
		conn, err := pgx.Connect(ctx, dsn)
		if err != nil {
			return err
		}
		defer conn.Close(ctx)
		_, err = conn.Exec(ctx, sql)
		return err
	})
}

func TestTemplateServesTestsThatComeAndGo(t *testing.T) {
	s := pgtest.Server(t, pgserver.Options{})
	admin := pgtest.Pool(t, s.DSN(), 1)
	var calls atomic.Int32
	template := templateOf(`CREATE TABLE seeds AS SELECT 1 AS id`, &calls)
	useUp := func(t *testing.T) {
		tag, err := template.Open(t, uow.Config{}).Pool().Exec(t.Context(), `DELETE FROM seeds`)
		kit.OK(t, err)
		kit.Equal(t, "rows", tag.RowsAffected(), 1)
	}
	t.Run("on the usual server", useUp)

	t.Setenv("TEST_DATABASE_URL", s.DSN())
	calls.Store(0)
	t.Run("first", useUp)
	t.Run("together", func(t *testing.T) {
		for range 2 {
			t.Run("", func(t *testing.T) { t.Parallel(); useUp(t) })
		}
	})
	kit.Equal(t, "calls of the setup", calls.Load(), 1)
	kit.Equal(t, "databases", kit.One[int](t, admin, `SELECT count(*) FROM pg_database WHERE datname LIKE 'pguow%'`), 1)
	runtime.KeepAlive(template)
}

// stoppedTest records why a test would have stopped.
type stoppedTest struct {
	testing.TB
	why error
}

func (s *stoppedTest) Fatalf(format string, args ...any) {
	s.why = fmt.Errorf(format, args...)
	runtime.Goexit()
}

func TestABrokenTemplateStopsEachTest(t *testing.T) {
	for want, template := range map[string]*uowtest.Template{
		"the setup failed: no migrations": uowtest.NewTemplate(func(context.Context, string) error { return errors.New("no migrations") }),
		"has no setup":                    uowtest.NewTemplate(nil),
		"make it with NewTemplate":        {},
	} {
		for range 2 {
			test := &stoppedTest{TB: t}
			var running sync.WaitGroup
			running.Go(func() { template.NewDatabase(test) })
			running.Wait()
			kit.Says(t, test.why, want)
		}
	}
}

// lifetime stands in for a test whose cleanups run when the benchmark says.
type lifetime struct {
	testing.TB
	cleanups []func()
}

func (l *lifetime) Cleanup(f func()) { l.cleanups = append(l.cleanups, f) }

// BenchmarkTemplate times the making, first query and drop of a database with 60 tables, over that of an empty one.
func BenchmarkTemplate(b *testing.B) {
	var schema strings.Builder
	for i := range 60 {
		fmt.Fprintf(&schema, `CREATE TABLE t%d (id bigserial PRIMARY KEY, name text NOT NULL, parent bigint REFERENCES t%d);
			CREATE INDEX ON t%[1]d (parent);`, i, max(i-1, 0))
	}
	template := templateOf(schema.String(), new(atomic.Int32))
	template.NewDatabase(b)

	for _, tests := range []int{1, 4} {
		measure := func(b *testing.B, newDatabase func(testing.TB) string) time.Duration {
			start := time.Now()
			kit.OK(b, errors.Join(kit.Parallel(tests, func(int) error {
				test := &lifetime{TB: b}
				conn, err := pgx.Connect(b.Context(), newDatabase(test))
				if err == nil {
					err = errors.Join(conn.Ping(b.Context()), conn.Close(b.Context()))
				}
				for _, cleanup := range test.cleanups {
					cleanup()
				}
				return err
			})...))
			return time.Since(start)
		}
		for name, filled := range map[string]func(testing.TB) string{
			"template": template.NewDatabase,
			"schema":   func(t testing.TB) string { return uowtest.NewDatabase(t, schema.String()) },
		} {
			b.Run(fmt.Sprint(name, "/", tests, " at once"), func(b *testing.B) {
				var empty, full time.Duration
				for b.Loop() {
					empty += measure(b, func(t testing.TB) string { return uowtest.NewDatabase(t, "") })
					full += measure(b, filled)
				}
				b.ReportMetric(float64(full)/float64(empty), "full/empty")
			})
		}
	}
}
