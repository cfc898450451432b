package inquiry

import (
	"context"
	"errors"
	"time"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgxpool"

	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/outcome"
	"github.com/pguow/pguow/internal/wire"
)

// Abort rolls back, and reports whether someone had ended the transaction behind its owner's back.
// unchecked says that SQL may have run on conn which nobody checked for transaction control.
func (id Identity) Abort(ctx context.Context, conn *wire.Conn, pool *pgxpool.Pool, unchecked bool) (escaped bool) {
	suspect := unchecked && id.XID != ""
	status := func() (committed bool, err error) {
		ctx, cancel := wire.Detach(ctx)
		defer cancel()
		return id.status(ctx, conn.Pgx, false)
	}
	if suspect && conn.Status() == outcome.Open { // ours, unless that has a verdict already
		_, err := status()
		escaped, suspect = err == nil, err != nil && !errors.Is(err, errInProgress)
	}
	conn.Rollback(ctx)
	switch {
	case escaped, id.XID == "":
	case conn.Status() == outcome.Closed:
		escaped = id.evict(ctx, pool)
	case suspect:
		escaped, _ = status()
	}
	return escaped
}

// evictWait is how long a unit waits for its lost backend to be ended.
const evictWait = time.Second

// evict ends a transaction that has lost its connection before COMMIT: the server may not have
// noticed, and a retry would wait for our own locks. Even an orderly close may have come from a proxy
// or a pooler, and not from the backend. On a slow server evict finishes in the background.
func (id Identity) evict(ctx context.Context, pool *pgxpool.Pool) (committed bool) {
	verdict := make(chan bool, 1)
	go func() {
		var committed bool
		lingers := func(err error) bool { return errors.Is(err, errInProgress) }
		_ = ask(ctx, pool, lingers, func(ctx context.Context, conn *pgx.Conn, previous error) (err error) {
			committed, err = id.status(ctx, conn, lingers(previous))
			return err
		})
		verdict <- committed
	}()
	select {
	case committed = <-verdict:
	case <-time.After(evictWait):
	}
	return committed
}

// StillOpen returns a step that fails with ErrEscaped if someone has ended the transaction and begun another.
func (id Identity) StillOpen() wire.Step {
	const divideByZeroIfNot = `SELECT 1 / (pg_current_xact_id_if_assigned()::text IS NOT DISTINCT FROM $1)::int` + wire.OnPrimary
	return wire.Step{SQL: divideByZeroIfNot, Args: []any{id.XID}, Kind: wire.Control, Result: stillOpen{}}
}

type stillOpen struct{}

func (stillOpen) Read(results pgx.BatchResults) error {
	_, err := results.Exec()
	return err
}

func (stillOpen) Explain(err error) error {
	if failure.Code(err) == "22012" {
		return failure.ErrEscaped
	}
	return err
}
