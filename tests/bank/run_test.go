package bank

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"math/rand/v2"
	"os"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/pguow/pguow/internal/testenv/pgserver"
	"github.com/pguow/pguow/internal/testenv/pgtest"
	"github.com/pguow/pguow/internal/testenv/wireproxy"
	"github.com/pguow/pguow/uow"
)

// patience bounds a step that should take moments, on a loaded machine.
const patience = 3 * time.Minute

// A plan describes one run.
type plan struct {
	teller           // each process gets its own ID and DSN
	modes   []string // a process for each of these exec modes
	bouncer bool
	citus   bool
	faults  []fault
	decks   int // times that the faults are dealt
	gap     int // transfers that finish between one fault and the next
}

// run lets the tellers work until each fault has struck, and returns what they saw and what they left.
func (p plan) run(t *testing.T) ([]record, books, []fault) {
	n := &nemesis{random: rand.New(rand.NewPCG(p.Seed, 0))}
	var serverDSN string
	if p.citus {
		serverDSN = n.startCluster(t)
	} else {
		n.server = pgtest.Server(t, pgserver.Options{})
		serverDSN = pgtest.NewRole(t, n.server, schema)
	}
	t.Cleanup(n.stop)
	firstAddr := n.server.Addr()
	behindProxy := func(dsn string) string {
		proxy, err := wireproxy.Start(dsn)
		must(t, err)
		t.Cleanup(proxy.Close)
		n.proxies = append(n.proxies, proxy)
		return proxy.DSN()
	}
	dsn := behindProxy(serverDSN)
	if p.bouncer { // connections break on both sides of it
		dsn = behindProxy(pgtest.PgBouncer(t, dsn))
	}

	var h history
	var stops []func()
	for i, mode := range p.modes {
		p.ID, p.DSN = uint64(i+1), dsn+"&default_query_exec_mode="+mode
		stops = append(stops, h.hire(t, p.teller))
	}
	hand := n.deal(p.faults, p.decks)
	for _, f := range hand {
		ctx, cancel := context.WithTimeout(t.Context(), patience)
		err := f.strike(n, ctx)
		goal := h.len() + p.gap
		if err = errors.Join(err, until(ctx, func() (bool, error) { return h.len() >= goal, nil })); err != nil {
			t.Fatalf("%s, after %d transfers: %v", f.name, h.len(), err)
		}
		cancel()
	}
	var stopping sync.WaitGroup
	for _, stop := range stops {
		stopping.Go(stop)
	}
	stopping.Wait()
	if p.citus {
		n.awaitWorkers(t)
	}
	return h.records, audit(t, strings.Replace(serverDSN, firstAddr, n.server.Addr(), 1)), hand
}

// audit reads the books once no transaction can change them.
func audit(t *testing.T, dsn string) (b books) {
	db, err := uow.Open(t.Context(), dsn, uow.Config{LockTimeout: patience})
	must(t, err)
	defer db.Close()
	must(t, db.Do(t.Context(), uow.Options{}, func(ctx context.Context, tx *uow.Tx) (err error) {
		tx.Queue(`LOCK accounts IN EXCLUSIVE MODE`)
		if b.accounts, err = uow.Select[account](ctx, tx, `SELECT * FROM accounts`); err != nil {
			return err
		}
		b.ledger, err = uow.Select[transfer](ctx, tx, `SELECT * FROM ledger`)
		return err
	}))
	if len(b.accounts) != accountCount {
		t.Fatalf("there are %d accounts, want %d", len(b.accounts), accountCount)
	}
	return b
}

// history collects the tellers' records.
type history struct {
	mu      sync.Mutex
	records []record
}

func (h *history) len() int {
	h.mu.Lock()
	defer h.mu.Unlock()
	return len(h.records)
}

// hire starts a teller's process. stop lets it finish its transfers, and waits for it.
func (h *history) hire(t *testing.T, orders teller) (stop func()) {
	self, err := os.Executable()
	must(t, err)
	cmd := exec.Command(self)
	cmd.Env = append(os.Environ(), tellerVar+"=1")
	var complaints bytes.Buffer
	cmd.Stderr = &complaints
	stdin, err := cmd.StdinPipe()
	must(t, err)
	stdout, err := cmd.StdoutPipe()
	must(t, err)
	must(t, cmd.Start())

	collected := make(chan error)
	go func() { collected <- h.collect(stdout) }()
	stop = sync.OnceFunc(func() {
		stdin.Close()
		defer time.AfterFunc(patience, func() { _ = cmd.Process.Kill() }).Stop()
		if err := errors.Join(<-collected, cmd.Wait()); err != nil {
			t.Errorf("teller %d: %v\n%s", orders.ID, err, &complaints)
		}
	})
	t.Cleanup(stop)
	must(t, json.NewEncoder(stdin).Encode(orders))
	return stop
}

func (h *history) collect(from io.Reader) error {
	for decoder := json.NewDecoder(from); decoder.More(); {
		var r record
		if err := decoder.Decode(&r); err != nil {
			return err
		}
		h.mu.Lock()
		h.records = append(h.records, r)
		h.mu.Unlock()
	}
	return nil
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
