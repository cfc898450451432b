package explore

import (
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"runtime/debug"
	"slices"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/live"
	"github.com/pguow/pguow/uow"
)

const poolSize = 8

// actor is one function of the scenario, and the tracer of its pool.
type actor struct {
	stage *stage
	index int
	title string // for messages
	fn    Func
	pool  *pgxpool.Pool

	progress // guarded by stage.mu
}

// progress is an actor's state in one run.
type progress struct {
	started   bool
	goroutine string
	acquiring int  // calls of Acquire under way
	permitted bool // it may send one statement that others can notice
	parked    bool // it has a statement to send, and waits for its turn
	returned  bool
	err       error

	// Noted as they happen, and moved into the step by the run.
	events    []event
	preparing []event // statements prepared but not yet executed
	errors    []event
	problem   *problem
	heard     hearing // taken by the learner

	// Kept by the run.
	blockers     actorSet // those that it waits for
	blockedSince int      // a step's index
	ended        bool
	hung         bool
}

func (a *actor) openPool() error {
	cfg, err := pgxpool.ParseConfig(a.stage.dsn)
	if err != nil {
		return err
	}
	cfg.MaxConns, cfg.MinConns, cfg.MinIdleConns = poolSize, 0, 0
	cfg.ShouldPing = func(context.Context, pgxpool.ShouldPingParams) bool { return false }
	cfg.ConnConfig.Tracer = a
	dial := cfg.ConnConfig.DialFunc
	cfg.ConnConfig.DialFunc = func(ctx context.Context, network, addr string) (net.Conn, error) {
		a.noteDial()
		return dial(ctx, network, addr)
	}
	cfg.ConnConfig.AfterNetConnect = func(_ context.Context, _ *pgconn.Config, conn net.Conn) (net.Conn, error) {
		return newSession(a, conn), nil
	}
	if a.pool, err = pgxpool.NewWithConfig(context.Background(), cfg); err != nil {
		return err
	}
	state := live.Of(a.pool)
	state.NoLines.Store(true)        // only the server can tell who waits for whom
	state.KnownUnguarded.Store(true) // a second connection is a finding here
	return nil
}

// noteDial notices a timer that fires out of turn and sends a cancel request.
func (a *actor) noteDial() {
	st := a.stage
	st.mu.Lock()
	defer st.mu.Unlock()
	st.upset = st.upset || !a.free() && st.current != a
}

func (a *actor) start(ctx context.Context) {
	st, pool := a.stage, a.pool
	a.started = true
	go func() {
		st.mu.Lock()
		a.goroutine = goroutineID()
		st.mu.Unlock()

		var err error
		normal := false
		defer func() {
			value := recover()
			st.mu.Lock()
			defer st.mu.Unlock()
			a.returned, a.err = true, err
			refused := err
			if dropped := live.Of(pool).Refusal.Swap(nil); dropped != nil {
				refused = *dropped
			}
			switch {
			case errors.Is(refused, uow.ErrNested) && a.problem == nil: // before it reached the pool
				a.problem = nestedUnit(a, refused)
			case value != nil:
				st.fail(fmt.Errorf("%s panicked: %v\n\n%s", a.title, value, debug.Stack()))
			case !normal:
				st.fail(fmt.Errorf("%s ended its goroutine, as t.Fatal does: return an error instead", a.title))
			}
			st.notify()
		}()
		err = a.fn(ctx, pool)
		normal = true
	}()
}

// free reports whether the actor sends and receives at will.
func (a *actor) free() bool { return !a.stage.playing || a == a.stage.checker }

// awaitTurn parks the calling goroutine until the actor may send, or until a
// deadline that may change meanwhile.
func (a *actor) awaitTurn(deadline *time.Time) error {
	st := a.stage
	if a.parked {
		a.failConcurrent()
	}
	a.parked = true
	defer func() { a.parked = false }()
	st.notify()
	for !a.permitted {
		switch {
		case st.aborted:
			return net.ErrClosed
		case passed(*deadline):
			st.upset = true
			return os.ErrDeadlineExceeded
		}
		st.waitUntil(*deadline)
	}
	return nil
}

func (a *actor) failConcurrent() {
	a.stage.fail(fmt.Errorf("%s uses its pool from several goroutines at once, whose order cannot be repeated: make each an actor of its own", a.title))
}

func passed(deadline time.Time) bool { return !deadline.IsZero() && !time.Now().Before(deadline) }

// session returns the first of the actor's sessions that matches, or nil.
func (a *actor) session(match func(*session) bool) *session {
	i := slices.IndexFunc(a.stage.sessions, func(s *session) bool { return s.actor == a && match(s) })
	if i < 0 {
		return nil
	}
	return a.stage.sessions[i]
}

func (a *actor) busy() bool { return a.session((*session).busy) != nil }

// finished reports whether the actor has returned and holds nothing. After a
// return, database/sql may still roll back in the background.
func (a *actor) finished() bool { return a.returned && a.session((*session).inUse) == nil }

// resting reports whether the actor's Go code has gone as far as it can.
func (a *actor) resting() bool { return a.parked && !a.permitted || a.busy() || a.finished() }

// holder is who took a connection from the pool.
type holder struct {
	goroutine, site string
	pool            *pgxpool.Pool
}

type holderKey struct{}

// TraceAcquireStart refuses a second connection of one pool under a transaction, so
// that the actor fails and does not wait for itself.
func (a *actor) TraceAcquireStart(ctx context.Context, pool *pgxpool.Pool, _ pgxpool.TraceAcquireStartData) context.Context {
	h := &holder{goroutineID(), callSite(), pool}
	ctx = context.WithValue(ctx, holderKey{}, h)
	st := a.stage
	st.mu.Lock()
	defer st.mu.Unlock()
	a.acquiring++
	if a.free() {
		return ctx
	}
	concurrent := a.acquiring > 1 || a.session(func(s *session) bool { return s.holder != nil && s.holder.goroutine != h.goroutine }) != nil
	for a.busy() && !st.aborted { // an unread batch may have begun a transaction
		st.changed.Wait()
	}
	if first := a.session(func(s *session) bool { return s.inTx && !s.ending && (s.holder == nil || s.holder.pool == pool) }); first != nil {
		if a.problem == nil {
			a.problem = secondConnection(a, h.site, first.txSite)
		}
		return refusal{ctx}
	}
	if concurrent {
		a.failConcurrent()
	}
	return ctx
}

// refusal is a finished context: the only way for a tracer to make Acquire fail.
type refusal struct{ context.Context }

func (refusal) Err() error {
	return errors.New("uowtest: a second connection was refused while a transaction is open")
}

func (refusal) Done() <-chan struct{} {
	done := make(chan struct{})
	close(done)
	return done
}

func (a *actor) TraceAcquireEnd(ctx context.Context, _ *pgxpool.Pool, data pgxpool.TraceAcquireEndData) {
	a.stage.mu.Lock()
	defer a.stage.mu.Unlock()
	a.acquiring--
	if s := sessionOf(data.Conn); s != nil {
		s.holder, _ = ctx.Value(holderKey{}).(*holder)
	}
}

// TraceRelease makes a step of releasing a connection in mid-transaction, since
// the pool then closes it and its locks go.
func (a *actor) TraceRelease(_ *pgxpool.Pool, data pgxpool.TraceReleaseData) {
	s := sessionOf(data.Conn)
	if s == nil {
		return
	}
	pg := data.Conn.PgConn()
	a.stage.mu.Lock()
	defer a.stage.mu.Unlock()
	if pg.IsClosed() || pg.IsBusy() || pg.TxStatus() != 'I' {
		if s.inTx && !s.ending && !pg.IsClosed() && !a.free() && a.awaitTurn(new(time.Time)) == nil {
			a.permitted = false
			a.events = append(a.events, event{kind: sent, actor: a.index, text: "-- drops its connection, which rolls back", site: callSite()})
		}
		s.ending = true
	}
	s.holder = nil
	a.stage.notify()
}

func (*actor) TraceQueryStart(ctx context.Context, _ *pgx.Conn, _ pgx.TraceQueryStartData) context.Context {
	return ctx
}

func (*actor) TraceQueryEnd(context.Context, *pgx.Conn, pgx.TraceQueryEndData) {}

func sessionOf(conn *pgx.Conn) *session {
	if conn == nil {
		return nil
	}
	s, _ := conn.PgConn().Conn().(*session)
	return s
}
