package diagnose

import (
	"context"
	"log/slog"
	"sync"
	"testing"
	"time"

	"github.com/pguow/pguow/internal/live"
	"github.com/pguow/pguow/internal/testenv/pgtest"
	"github.com/pguow/pguow/internal/testenv/waitstest"
	"github.com/pguow/pguow/lockorder"
	"github.com/pguow/pguow/uow"
)

var accounts = lockorder.NewTable[int]("accounts", "id")

// service is a DB whose units stay where they are until the test ends.
type service struct {
	t     *testing.T
	stage *waitstest.Stage
	db    *uow.DB
	units sync.WaitGroup
}

func newService(t *testing.T, poolSize string) *service {
	stage := waitstest.New(t, waitstest.SharedServer(t))
	s := &service{t: t, stage: stage, db: open(t, stage.DSN+"&application_name=shop&pool_max_conns="+poolSize)}
	t.Cleanup(s.units.Wait)
	return s
}

func open(t *testing.T, dsn string) *uow.DB {
	db, err := uow.Open(t.Context(), dsn, uow.Config{LockTimeout: -1, AcquireTimeout: -1, IdleTimeout: -1, Logger: slog.New(slog.DiscardHandler)})
	must(t, err)
	t.Cleanup(db.Close)
	return db
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("gave up waiting until " + what)
		}
	}
}

// start runs a unit that stays in its callback, if it gets that far. The channel is closed there.
func (s *service) start(name string, locks ...lockorder.Lock) <-chan struct{} {
	entered := make(chan struct{})
	s.units.Go(func() {
		_ = s.db.Do(s.t.Context(), uow.Options{Name: name, Locks: locks}, func(ctx context.Context, _ *uow.Tx) error {
			close(entered)
			<-ctx.Done()
			return ctx.Err()
		})
	})
	return entered
}

func (s *service) blocked(n int) { pgtest.WaitBlocked(s.t, s.stage.DSN, n) }

// deadlock makes a unit lose one to another, and succeed on its second attempt.
func (s *service) deadlock(victim, winner string) {
	const first, second = `UPDATE accounts SET balance = 1 WHERE id = 1`, `UPDATE accounts SET balance = 1 WHERE id = 2`
	won := make(chan error, 1)
	must(s.t, s.db.Do(s.t.Context(), uow.Options{Name: victim}, func(ctx context.Context, tx *uow.Tx) error {
		if tx.Attempt() > 1 {
			return <-won
		}
		if _, err := tx.Exec(ctx, `SET LOCAL deadlock_timeout = '200ms'; `+first); err != nil {
			return err
		}
		go func() {
			won <- s.db.Do(s.t.Context(), uow.Options{Name: winner}, func(ctx context.Context, tx *uow.Tx) error {
				_, err := tx.Exec(ctx, second+";"+first)
				return err
			})
		}()
		s.blocked(1)
		tx.Queue(second)
		return nil
	}))
}

// jam exhausts a pool of four behind a unit that dawdles in its callback.
func jam(t *testing.T) *service {
	s := newService(t, "4")
	s.deadlock("refund", "payout")
	<-s.start("checkout", accounts.ForNoKeyUpdate(2))
	s.start("transfer", accounts.ForNoKeyUpdate(1, 2))
	s.blocked(1)
	s.stage.Session("nightly-report").Conn.PgConn().Exec(context.Background(), `SELECT FROM accounts WHERE id = 1 FOR SHARE`)
	s.blocked(2)
	s.start("close account", lockorder.Advisory("customer", "ann"), accounts.ForUpdate(2))
	s.blocked(3)
	conn, err := s.db.Pool().Acquire(t.Context())
	must(t, err)
	t.Cleanup(conn.Release)
	s.start("sign up", lockorder.Advisory("customer", "bob"))
	s.start("checkout", accounts.ForNoKeyUpdate(1))
	eventually(t, "two units wait for the pool", func() bool { return live.Of(s.db.Pool()).Waiters.Load() == 2 })
	return s
}
