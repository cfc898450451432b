package txn_test

import (
	"context"
	"errors"
	"slices"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/callsite"
	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/inquiry"
	"github.com/pguow/pguow/internal/outcome"
	"github.com/pguow/pguow/internal/setting"
	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/internal/testenv/wireproxy"
	"github.com/pguow/pguow/internal/txn"
	"github.com/pguow/pguow/internal/wire"
)

const insertSQL = `INSERT INTO t VALUES ($1)`

// scene is a transaction behind a proxy, and its watcher.
type scene struct {
	txn.Txn
	t       *testing.T
	ctx     context.Context
	proxy   *wireproxy.Proxy
	outside *pgxpool.Pool

	id        inquiry.Identity
	resolving bool
}

func (s *scene) Identified(id inquiry.Identity) { s.id = id }
func (s *scene) Resolving()                     { s.resolving = true }

func newScene(t *testing.T) *scene {
	t.Parallel()
	dsn := pgtest.NewDatabase(t, `CREATE TABLE t (n int CHECK (n > 0))`)
	proxy, err := wireproxy.Start(dsn)
	kit.OK(t, err)
	t.Cleanup(proxy.Close)
	pool := pgtest.Pool(t, proxy.DSN(), 1)
	conn, err := pool.Acquire(t.Context())
	kit.OK(t, err)
	t.Cleanup(conn.Release)
	s := &scene{t: t, ctx: t.Context(), proxy: proxy, outside: pgtest.Pool(t, dsn, 1)}
	s.Init(wire.Of(conn.Conn()), pool, setting.Opening{}, s)
	return s
}

func (s *scene) write(sql string, args ...any) {
	step, err := txn.Write(sql, args, callsite.Caller())
	kit.OK(s.t, err)
	s.Queue(step)
}

func (s *scene) push() *txn.Savepoint {
	kit.OK(s.t, s.FlushIfDue(s.ctx))
	sp, err := s.Push(true)
	kit.OK(s.t, err)
	return sp
}

func (s *scene) keep(sp *txn.Savepoint) error {
	_, err := s.Keep(s.ctx, sp)
	return err
}

// end checks what End says, and the rows that are committed.
func (s *scene) end(wantUnknown bool, rows ...int) {
	s.t.Helper()
	unknown, _ := s.End(s.ctx)
	kit.Equal(s.t, "unknown", unknown, wantUnknown)
	kit.Equal(s.t, "rows", kit.One[[]int](s.t, s.outside, "SELECT array_agg(n ORDER BY n) FROM t"), rows)
}

func (s *scene) lose(sql string, mode wireproxy.Mode) {
	s.proxy.Inject(wireproxy.Fault{Match: func(sent string) bool { return sent == sql }, Mode: mode})
}

func TestNothingIsSentUntilItMustBe(t *testing.T) {
	s := newScene(t)
	kit.OK(t, s.keep(s.push()))
	sp := s.push()
	s.write(insertSQL, 1)
	s.Undo(s.ctx, sp)
	s.write(insertSQL, 2)
	s.end(false)
	kit.Equal(t, "round trips", s.proxy.RoundTrips(), 0)
}

func TestTheIdIsKnownBeforeCommitIsSent(t *testing.T) {
	s := newScene(t)
	s.write(insertSQL, 1)
	s.lose("COMMIT", wireproxy.DropResponse)
	kit.OK(t, s.Commit(s.ctx))
	s.end(false, 1)
	kit.Equal(t, "asked", s.resolving, true)
	kit.Equal(t, "id", s.id.XID, kit.One[string](t, s.outside, "SELECT xmin::text FROM t"))
}

func TestApplyCannotAsk(t *testing.T) {
	s := newScene(t)
	s.lose("COMMIT", wireproxy.DropResponse)
	kit.Is(t, s.Apply(s.ctx, nil, []wire.Step{{SQL: insertSQL, Args: []any{1}}}), failure.ErrCommitUnknown)
	s.end(true, 1)
}

func TestASavepointUndoesWhatWasSentAndWhatWasNot(t *testing.T) {
	s := newScene(t)
	s.write(insertSQL, 1)
	kept := s.push()
	s.write(insertSQL, 2)
	kit.OK(t, s.Flush(s.ctx))
	kit.OK(t, s.keep(kept)) // its RELEASE waits in the queue
	unsent := s.push()
	s.write(insertSQL, 3)
	kit.Equal(t, "mended", s.Undo(s.ctx, unsent), false)

	outer := s.push()
	s.write(insertSQL, 4)
	inner := s.push()
	s.write(insertSQL, 0)
	kit.Code(t, s.keep(inner), "23514")
	kit.Code(t, s.Check(s.ctx), "25P02")
	kit.Equal(t, "mended", s.Undo(s.ctx, inner), true)
	s.write(insertSQL, 5)
	s.Undo(s.ctx, outer)
	kit.Equal(t, "held", s.Holds(outer), false)

	s.write(insertSQL, 6)
	kit.OK(t, s.Commit(s.ctx))
	s.end(false, 1, 2, 6)
}

func TestAFailureBeforeASavepointIsNotItsToUndo(t *testing.T) {
	s := newScene(t)
	s.write(insertSQL, 0)
	sp, err := s.Push(true) // as when another goroutine has queued
	kit.OK(t, err)
	kit.Code(t, s.Flush(s.ctx), "23514")
	kit.Equal(t, "mended", s.Undo(s.ctx, sp), false)
	kit.Code(t, s.Err(), "23514")
}

func TestASavepointDoesNotUndoALostConnection(t *testing.T) {
	s := newScene(t)
	sp := s.push()
	kit.OK(t, s.Begin(s.ctx))
	s.write(insertSQL, 1)
	s.lose(insertSQL, wireproxy.Linger)
	kit.Is(t, s.keep(sp), failure.ErrLost)
	kit.Equal(t, "mended", s.Undo(s.ctx, sp), false)
	kit.Equal(t, "reason", outcome.Classify(s.Commit(s.ctx)), outcome.Connection)
	s.end(false)
}

func TestTheFirstErrorStands(t *testing.T) {
	s := newScene(t)
	first := errors.New("first")
	s.write(insertSQL, 1)
	_, _ = s.Fail(first), s.Fail(errors.New("second"))
	kit.Is(t, s.Commit(s.ctx), first)
	s.end(false)
}

func TestAnExposedConnectionIsAlwaysInsideTheSavepoints(t *testing.T) {
	s := newScene(t)
	conn := s.Expose(s.ctx)
	sp := s.push()
	kit.OK(t, s.FlushIfRaw(s.ctx))
	_, err := conn.Exec(s.ctx, insertSQL, 1)
	kit.OK(t, err)
	s.Undo(s.ctx, sp)
	_, err = conn.Exec(s.ctx, insertSQL, 2)
	kit.OK(t, errors.Join(err, s.Commit(s.ctx)))
	s.end(false, 2)
}

func TestAConnectionThatCannotBeginIsNotExposedOpen(t *testing.T) {
	s := newScene(t)
	s.write("SELECT @a", failingRewriter{})
	kit.Says(t, s.Flush(s.ctx), "rewrite") // and BEGIN was not sent with it
	if _, err := s.Expose(s.ctx).Exec(s.ctx, insertSQL, 1); err == nil {
		t.Error("a statement ran outside the transaction")
	}
	s.end(false)
}

type failingRewriter struct{}

func (failingRewriter) RewriteQuery(context.Context, *pgx.Conn, string, []any) (string, []any, error) {
	return "", nil, errors.New("no")
}

func TestAnotherTransactionInItsPlaceIsNotCommitted(t *testing.T) {
	s := newScene(t)
	_, err := s.Expose(s.ctx).Exec(s.ctx, "INSERT INTO t VALUES (1); COMMIT AND CHAIN")
	kit.OK(t, err)
	s.write(insertSQL, 2)
	kit.Is(t, s.Commit(s.ctx), failure.ErrEscaped)
	s.end(true, 1)
}

func TestAConnectionExposedDuringTheFirstStatementIsInDoubt(t *testing.T) {
	s := newScene(t)
	s.Turn.Lock()
	_, err := s.Expose(s.ctx).Exec(s.ctx, insertSQL, 1)
	kit.OK(t, err)
	s.Turn.Unlock()
	s.end(true, 1)
}

func TestALongQueueTravelsInParts(t *testing.T) {
	s := newScene(t)
	s.write(insertSQL, 1)
	kit.OK(t, s.Flush(s.ctx))
	before := s.proxy.RoundTrips()
	for range 2001 {
		s.write(insertSQL, 1)
	}
	kit.OK(t, s.Flush(s.ctx))
	kit.Equal(t, "round trips", s.proxy.RoundTrips()-before, 3)
	kit.OK(t, s.Commit(s.ctx))
	s.end(false, slices.Repeat([]int{1}, 2002)...)
}
