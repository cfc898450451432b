package ambient

import (
	"cmp"
	"context"
	"errors"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/outcome"
	"github.com/pguow/pguow/internal/querier"
	"github.com/pguow/pguow/internal/setting"
	"github.com/pguow/pguow/internal/sqltext"
	"github.com/pguow/pguow/internal/wire"
)

// Session is the [querier.Handle] for statements outside units. It takes a connection of the pool for the first
// one. Settings last for a transaction only, so a statement that has some and is in none gets its own.
type Session struct {
	Router *Router
	// Pinned keeps the connection until Release. Otherwise it goes back after each statement.
	Pinned bool

	turn      querier.Turn // guards the rest
	pooled    *pgxpool.Conn
	conn      *wire.Conn
	connected bool // settings are those of the next statement
	settings  setting.List
	wrapped   bool // the open transaction is ours, around one statement
	enclosed  bool // likewise, and its COMMIT has been sent along
}

var errControlUnderSettings = errors.New("uow: SQL that controls transactions would run without Config.Settings: " +
	"use a unit or BeginTx, or DB.Pool if it needs no settings")

// Turn implements [querier.Handle].
func (s *Session) Turn() *querier.Turn { return &s.turn }

// Admit implements [querier.Handle].
func (*Session) Admit(context.Context) error { return nil }

// Expose implements [querier.Handle].
func (s *Session) Expose() *pgx.Conn {
	s.turn.Lock()
	defer s.turn.Unlock()
	if s.conn == nil {
		return nil
	}
	return s.conn.Pgx
}

// Ready implements [querier.Handle].
func (s *Session) Ready(ctx context.Context, statement querier.Statement) (*wire.Conn, []wire.Step, error) {
	steps, err := s.take(ctx)
	switch {
	case err != nil:
		return nil, nil, err
	case len(steps) == 0:
		return s.conn, nil, nil
	case statement.Kind == sqltext.Plain:
		s.enclosed = true
		return s.conn, append([]wire.Step{wire.Enclose}, steps...), nil
	case statement.Kind == sqltext.Control:
		return nil, nil, s.Settle(ctx, errControlUnderSettings, true)
	}
	s.wrapped = true
	if err := s.conn.Send(ctx, append([]wire.Step{{SQL: "BEGIN", Kind: wire.Control}}, steps...)).Err; err != nil {
		return nil, nil, s.Settle(ctx, err, true)
	}
	return s.conn, nil, nil
}

// Connect implements [querier.Connected]. It takes a connection if s has none, and looks up ctx's settings.
func (s *Session) Connect(ctx context.Context) (*wire.Conn, error) {
	if s.connected || s.conn != nil && s.conn.Status() != outcome.Idle { // the caller's transaction has its settings
		return s.conn, nil
	}
	settings, err := s.Router.Settings(ctx)
	if err != nil {
		return nil, err
	}
	if s.conn == nil {
		if s.pooled, err = s.Router.Pool.Pgx.Acquire(ctx); err != nil {
			return nil, err
		}
		s.conn = wire.Of(s.pooled.Conn())
	}
	if len(settings) > 0 {
		if err := s.conn.Learn(ctx); err != nil {
			return nil, s.Settle(ctx, err, true)
		}
	}
	s.conn.Tag, s.settings, s.connected = settings.Tag(""), settings, true
	return s.conn, nil
}

// take connects, and returns the steps that make the settings of the next statement.
func (s *Session) take(ctx context.Context) ([]wire.Step, error) {
	_, err := s.Connect(ctx)
	steps := s.settings.Share(s.settings.AppendSteps(nil, wire.Setting), s.conn)
	s.settings, s.connected = nil, false
	return steps, err
}

// Settle implements [querier.Handle].
func (s *Session) Settle(ctx context.Context, err error, skipped bool) error {
	if s.wrapped {
		if s.wrapped = false; !skipped && s.conn.Status() == outcome.Open {
			_, committing := s.conn.Pgx.Exec(ctx, "COMMIT")
			err = cmp.Or(err, committing)
		}
		s.conn.Rollback(ctx)
	}
	if s.enclosed {
		s.enclosed = false
		s.conn.Rollback(ctx)
	}
	if s.conn.Finished(ctx); !s.Pinned {
		s.giveBack()
	}
	return err
}

// Wrapping reports whether the open rows keep a transaction open that the caller has not asked for.
func (s *Session) Wrapping() bool {
	s.turn.Lock()
	defer s.turn.Unlock()
	return s.wrapped
}

// Begin starts a transaction with ctx's settings, on a pinned session.
func (s *Session) Begin(ctx context.Context, options pgx.TxOptions) (pgx.Tx, error) {
	if err := querier.Enter(ctx, s); err != nil {
		return nil, err
	}
	defer s.turn.Unlock()
	steps, err := s.take(ctx)
	if err != nil {
		return nil, err
	}
	defer s.conn.Finished(ctx)
	tx, err := s.conn.Pgx.BeginTx(ctx, options)
	if err == nil && len(steps) > 0 {
		if err = s.conn.Send(ctx, steps).Err; err != nil {
			s.conn.Rollback(ctx)
		}
	}
	return tx, err
}

// Ping checks the connection of a pinned session. It needs no settings, so a health check needs no tenant.
func (s *Session) Ping(ctx context.Context) error {
	if err := querier.Enter(ctx, s); err != nil {
		return err
	}
	defer s.turn.Unlock()
	if s.conn == nil {
		return s.Router.Pool.Pgx.Ping(ctx)
	}
	defer s.conn.Finished(ctx)
	return s.conn.Pgx.Ping(ctx)
}

// Release rolls back what is open and gives back the connection, unless rows or a batch are being read.
func (s *Session) Release() {
	s.turn.Lock()
	defer s.turn.Unlock()
	if !s.turn.Reading() {
		s.giveBack()
	}
}

func (s *Session) giveBack() {
	if s.conn != nil {
		s.conn.Reset(context.Background())
		s.pooled.Release()
		s.conn, s.pooled, s.settings, s.connected, s.wrapped, s.enclosed = nil, nil, nil, false, false, false
	}
}
