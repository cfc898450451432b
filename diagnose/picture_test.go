package diagnose

import (
	"context"
	"flag"
	"net/url"
	"sync"
	"testing"

	"github.com/pguow/pguow/diagnose/testdata/shop"
	"github.com/pguow/pguow/internal/testenv/pgtest"
	"github.com/pguow/pguow/internal/testenv/waitstest"
)

var screenshot = flag.String("screenshot", "", "write the picture of docs/live-page.md to this file")

// It stages the picture in any run, and takes it only with -screenshot.
func TestThePictureHasDistinctSitesAndALine(t *testing.T) {
	stage := waitstest.New(t, waitstest.Server(t))
	stage.Session("setup", `CREATE DATABASE shop`) // it goes with the private server
	dsn, err := url.Parse(stage.DSN)
	must(t, err)
	dsn.Path = "/shop"
	stage.DSN = dsn.String()
	stage.Session("setup", waitstest.Schema)
	ctx, db := t.Context(), open(t, stage.DSN+"&application_name=shop&pool_max_conns=8")
	h := Handler(db)
	var units sync.WaitGroup
	t.Cleanup(units.Wait)

	var payoutErr error
	must(t, shop.Refund(ctx, db, func() {
		units.Go(func() { payoutErr = shop.Payout(ctx, db) })
		pgtest.WaitBlocked(t, stage.DSN, 1)
	}, units.Wait))
	must(t, payoutErr)

	charging := make(chan struct{})
	units.Go(func() {
		_ = shop.Checkout(ctx, db, 2, func() error {
			close(charging)
			<-ctx.Done()
			return ctx.Err()
		})
	})
	<-charging
	units.Go(func() { _ = shop.Transfer(ctx, db, 1, 2) })
	pgtest.WaitBlocked(t, stage.DSN, 1)
	stage.Session("nightly-report").Conn.PgConn().Exec(context.Background(), `SELECT FROM accounts WHERE id = 1 FOR SHARE`)
	pgtest.WaitBlocked(t, stage.DSN, 2)
	units.Go(func() { _ = shop.ChargeFee(ctx, db, 2) })
	pgtest.WaitBlocked(t, stage.DSN, 3)
	units.Go(func() { _ = shop.TopUp(ctx, db, 2) })
	eventually(t, "one unit is in line", func() bool { return read(t, h).InLine == 1 })
	units.Go(func() { _ = shop.Withdraw(ctx, db, 2) })
	eventually(t, "two units are in line", func() bool { return read(t, h).InLine == 2 })

	sites := map[string]bool{}
	for _, u := range read(t, h).Units {
		sites[u.Site] = true
	}
	if len(sites) != 5 {
		t.Errorf("five units run at %v", sites)
	}
	if *screenshot != "" {
		browse(t, h, "--screenshot="+*screenshot, "--window-size=1280,1140", "--hide-scrollbars", "--virtual-time-budget=3000")
	}
}
