package bank

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"math/rand/v2"
	"os"
	"sync"
	"testing"
	"time"

	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
)

// tellerVar turns the test binary into a teller.
const tellerVar = "PGUOW_BANK_TELLER"

func TestMain(m *testing.M) {
	if os.Getenv(tellerVar) == "" {
		os.Exit(m.Run())
	}
	if err := runTeller(); err != nil {
		fmt.Fprintln(os.Stderr, "teller:", err)
		os.Exit(1)
	}
}

// A teller is a process that makes transfers. It reads its orders from its standard input,
// works until that is closed, and writes a record of each transfer to its standard output.
type teller struct {
	ID, Seed   uint64
	DSN        string
	Styles     []string
	BlindRetry bool // repeat a transfer whose outcome is unknown: the bug that the check must catch
	// StrayCancels says that the pooler can pass one client's cancel request to another, as PgBouncer 1.18
	// does when the request's own connection breaks. Such a transfer fails, and is checked like any that did.
	StrayCancels bool
}

const (
	workers     = 3
	cancelOneIn = 25
	hotOneIn    = 3 // transfers involve the first account
)

// An answer is the kind of result that a caller got.
type answer string

const (
	committed  answer = "nil"
	unknown    answer = "unknown"
	refused    answer = "declined"
	cancelled  answer = "cancelled"
	strayed    answer = "cancelled in another's place"
	exhausted  answer = "exhausted"
	unexpected answer = "unexpected"
)

func (t teller) answerOf(ctx context.Context, err error) answer {
	switch {
	case err == nil:
		return committed
	case errors.Is(err, uow.ErrCommitUnknown):
		return unknown
	case declined(err):
		return refused
	case ctx.Err() != nil && errors.Is(err, ctx.Err()):
		return cancelled
	case t.StrayCancels && failure.Code(err) == "57014":
		return strayed
	case errors.Is(err, retry.ErrExhausted), errors.Is(err, uow.ErrPoolExhausted):
		return exhausted
	}
	return unexpected
}

// A record is what the caller of one transfer saw.
type record struct {
	Transfer                   transfer
	Style                      string
	Answer                     answer
	Error                      string
	CommitHooks, RollbackHooks int
	Attempt                    int // the last that reached its callback
}

func runTeller() error {
	var t teller
	if err := json.NewDecoder(os.Stdin).Decode(&t); err != nil {
		return err
	}
	// Open would need the server to be up just now.
	config, err := pgxpool.ParseConfig(t.DSN)
	if err != nil {
		return err
	}
	config.MaxConns = workers - 1
	uow.Guard(config)
	pool, err := pgxpool.NewWithConfig(context.Background(), config)
	if err != nil {
		return err
	}
	db, err := uow.New(pool, uow.Config{Logger: slog.New(slog.DiscardHandler)})
	if err != nil {
		return err
	}

	var mu sync.Mutex
	out := json.NewEncoder(os.Stdout)
	var running sync.WaitGroup
	for worker := range uint64(workers) {
		running.Go(func() {
			t.work(db, worker, func(r record) {
				mu.Lock()
				defer mu.Unlock()
				_ = out.Encode(r) // a record that goes missing fails the check
			})
		})
	}
	_, _ = io.Copy(io.Discard, os.Stdin)
	db.Close()
	running.Wait()
	pool.Close() // waits for ever, and so fails the test, if a connection has leaked
	return nil
}

func (t teller) work(db *uow.DB, worker uint64, report func(record)) {
	random := rand.New(rand.NewPCG(t.Seed, t.ID*workers+worker))
	var took time.Duration
	for n := 0; ; n++ {
		source := random.Int64N(accountCount)
		target := (source + 1 + random.Int64N(accountCount-1)) % accountCount
		if random.IntN(hotOneIn) == 0 && source != 0 && target != 0 {
			if target = 0; n%2 == 0 {
				source, target = target, source
			}
		}
		r := record{
			Transfer: transfer{fmt.Sprintf("%d/%d/%d", t.ID, worker, n), source + 1, target + 1, 1 + random.Int64N(openingBalance/10)},
			Style:    t.Styles[random.IntN(len(t.Styles))],
		}
		ctx, cancel := context.WithCancel(context.Background())
		if share := random.Float64(); random.IntN(cancelOneIn) == 0 {
			time.AfterFunc(time.Duration(share*float64(took)), cancel)
		}
		started := time.Now()
		err := r.make(ctx, db)
		for t.BlindRetry && errors.Is(err, uow.ErrCommitUnknown) {
			err = r.make(ctx, db)
		}
		took, r.Answer = time.Since(started), t.answerOf(ctx, err)
		cancel()
		if errors.Is(err, uow.ErrClosed) {
			return
		}
		if err != nil {
			r.Error = err.Error()
		}
		report(r)
	}
}

func (r *record) make(ctx context.Context, db *uow.DB) error {
	return styles[r.Style](ctx, db, r.Transfer, func(tx *uow.Tx) {
		r.Attempt = tx.Attempt()
		tx.AfterCommit(func(context.Context) error { r.CommitHooks++; return nil })
		tx.AfterRollback(func(context.Context, error) error { r.RollbackHooks++; return nil })
	})
}
