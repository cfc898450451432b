package main

import (
	"net/http"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/pguow/pguow/internal/testenv/pgtest"
)

// holdStock locks product 1 in warehouse 1 until release.
func holdStock(w world) (release func()) {
	tx, err := w.pool.Begin(w.Context())
	if err != nil {
		w.Fatal(err)
	}
	release = func() { _ = tx.Rollback(w.Context()) } // fails the second time
	w.Cleanup(release)
	if _, err := tx.Exec(w.Context(), `SELECT FROM stock WHERE (warehouse_id, product_id) = (1, 1) FOR UPDATE`); err != nil {
		w.Fatal(err)
	}
	return release
}

func TestShutdownFinishesRequestsAndKeepsData(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	in := w.launch("shop", nil)
	url := in.address("shop")
	release := holdStock(w)
	waiting := order(url, "late", "1", "1")
	pgtest.WaitBlocked(t, w.dsn, 1)

	in.terminate()
	eventually(t, "new requests are refused", func() bool { return send("GET", url+"/stock", "", "").status == 0 })
	release()
	placed := (<-waiting).want(t, 201)
	if err := in.wait(); err != nil {
		t.Fatal(err)
	}

	send("GET", w.launch("shop", nil).address("shop")+placed.header.Get("Location"), "", "").want(t, 200, "late@example.com")
	w.checkReceipts()
}

func TestMetricsAndLivePageShowABlockedOrder(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	in := w.launch("shop", nil, "-pool=1")
	url := in.address("shop")
	release := holdStock(w)
	waiting := order(url, "private", "1", "1")
	pgtest.WaitBlocked(t, w.dsn, 1)

	// The order has the only connection, so neither may need one.
	eventually(t, "the metrics show the connection in use", func() bool { return in.metric(`db_client_connection_count{.*state="used"`) == 1 })
	for _, format := range []string{"html", "json"} {
		page := send("GET", in.address("live")+"?format="+format, "", "").want(t, 200, "place_order", "orders.go", "stock")
		if strings.Contains(page.body, "private") {
			t.Errorf("the page shows the customer's data:\n%s", page.body)
		}
	}
	send("GET", url+"/metrics", "", "").want(t, 404)
	send("GET", url+"/debug/uow", "", "").want(t, 404)
	release()
	(<-waiting).want(t, 201)
}

func TestExhaustedPoolAnswers503(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	url := w.launch("shop", nil, "-pool=1", "-acquire-timeout=6s").address("shop")
	// A read outside a unit has no lock timeout, so this one keeps the only connection.
	tx, err := w.pool.Begin(t.Context())
	if err != nil {
		t.Fatal(err)
	}
	defer tx.Rollback(t.Context()) //nolint:errcheck // fails after the one below
	if _, err := tx.Exec(t.Context(), `LOCK TABLE stock`); err != nil {
		t.Fatal(err)
	}
	go send("GET", url+"/stock", "", "")
	pgtest.WaitBlocked(t, w.dsn, 1)

	inUnit := order(url, "patient", "1", "2")
	for _, refused := range []answer{send("GET", url+"/products/1", "", ""), <-inUnit} {
		if refused.want(t, 503, "send the same request again"); refused.header.Get("Retry-After") == "" {
			t.Error("no Retry-After")
		}
	}
	if err := tx.Rollback(t.Context()); err != nil {
		t.Fatal(err)
	}
	eventually(t, "the same order succeeds", func() bool { return (<-order(url, "patient", "1", "2")).status == 201 })
}

func TestPaymentHoldsNoConnectionAndChargesOnce(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	var calls atomic.Int64
	answerFirst := make(chan struct{})
	flaky := listen(t, http.HandlerFunc(func(rw http.ResponseWriter, r *http.Request) {
		w.gateway.ServeHTTP(rw, r)
		if r.URL.Path == "/charges" && calls.Add(1) == 1 {
			select {
			case <-answerFirst:
			case <-t.Context().Done():
			}
			panic(http.ErrAbortHandler) // the money is taken, and the answer lost
		}
	}))
	url := w.launch("shop", nil, "-pool=1", "-gateway="+flaky).address("shop")
	(<-order(url, "first", "1", "1")).want(t, 201)
	pay := func() answer { return send("POST", url+"/orders/1/payment", "", `{"card":"good"}`) }
	first := make(chan answer, 1)
	go func() { first <- pay() }()
	eventually(t, "the gateway is called", func() bool { return calls.Load() == 1 })

	w.exec(`SELECT FROM orders FOR UPDATE NOWAIT`)
	(<-order(url, "second", "1", "1")).want(t, 201) // on the only connection
	close(answerFirst)
	(<-first).want(t, 503)
	paid := pay().want(t, 200)
	if charges := w.gateway.Charges(); len(charges) != 1 || !strings.Contains(paid.body, charges[0].ID) {
		t.Errorf("the gateway has %v, and the order is %s", charges, paid.body)
	}
}

func TestBadStartSaysWhy(t *testing.T) {
	t.Parallel()
	w := newWorld(t)
	for _, c := range []struct{ flag, env, want string }{
		{"-pool=0", "", "-pool must be from 1"},
		{"-addr=", "", "host:port"},
		{"serve", "", "unexpected argument"},
		{"-gateway=nowhere", "", "write http://host:port"},
		{"-addr=" + strings.TrimPrefix(w.gatewayURL, "http://"), "", "choose another -addr"},
		{"-pool=1", databaseVar + "=postgres://ada:hunter2@127.0.0.1:port/shop", databaseVar + " is not valid"},
	} {
		in := w.launch("shop", strings.Fields(c.env), c.flag)
		if err := in.wait(); err == nil || !strings.Contains(in.printed(), c.want) || strings.Contains(in.printed(), "hunter2") {
			t.Errorf("%s %s: exit %v, want a failure with %q and no password", c.flag, c.env, err, c.want)
		}
	}
}

func TestDefaultsAreLoopback(t *testing.T) {
	var s settings
	if err := s.parseFlags(nil); err != nil || !strings.HasPrefix(s.addr, "127.0.0.1:") || !strings.HasPrefix(s.adminAddr, "127.0.0.1:") {
		t.Errorf("got %+v, %v", s, err)
	}
}
