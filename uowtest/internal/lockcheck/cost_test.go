package lockcheck_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/uow"
	"github.com/pguow/pguow/uowtest"
)

// BenchmarkCost runs whole tests, from CREATE DATABASE to their cleanup, with and without CheckLocks in turn.
func BenchmarkCost(bench *testing.B) {
	var wide strings.Builder
	for i := range 57 {
		fmt.Fprintf(&wide, "CREATE TABLE t%d (LIKE a INCLUDING ALL);", i)
	}
	const bulk = `INSERT INTO b SELECT generate_series(4, 20000)`
	transfers := func(n int) func(*uow.DB) {
		return func(db *uow.DB) {
			for range n {
				kit.OK(bench, db.Do(bench.Context(), declare(b.ForNoKeyUpdate(1, 2)), do(bump("b2"), bump("b1"))))
			}
		}
	}
	backfill := func(db *uow.DB) {
		keys := make([]int64, 20000)
		for i := range keys {
			keys[i] = int64(i + 1)
		}
		kit.OK(bench, db.Do(bench.Context(), declare(b.ForNoKeyUpdate(keys...)), do(`UPDATE b SET n = 1`)))
	}
	for _, c := range []struct {
		name, schema string
		test         func(*uow.DB)
	}{
		{"3 tables, 10 units", abc, transfers(10)},
		{"60 tables, 10 units", abc + wide.String(), transfers(10)},
		{"60 tables, 2000 units", abc + wide.String(), transfers(2000)},
		{"one unit changes 20000 rows", abc + bulk, backfill},
	} {
		bench.Run(c.name, func(bench *testing.B) {
			uowtest.NewDatabase(bench, "") // starts the server
			run := func(checked bool) time.Duration {
				start, r := time.Now(), kit.Record(bench)
				db := uowtest.Open(r, c.schema, quiet)
				if checked {
					uowtest.CheckLocks(r, db)
				}
				c.test(db)
				wantReports(bench, r)
				return time.Since(start)
			}
			var plain, checked time.Duration
			for bench.Loop() {
				plain, checked = plain+run(false), checked+run(true)
			}
			bench.ReportMetric(float64(checked)/float64(plain), "checked/plain")
			bench.ReportMetric(float64(plain.Milliseconds())/float64(bench.N), "plain-ms")
		})
	}
}
