package bank

import (
	"context"
	"errors"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/testenv/pgserver"
	"github.com/pguow/pguow/uow"
)

// switchOver hands the bank to a new standby, and loses no commit. handOver promotes it, and leaves the former
// primary running with tellers connected to it. Only new connections go to the new one, as after a change of DNS.
func switchOver(handOver func(n *nemesis, ctx context.Context, standby *pgserver.Server) error) func(*nemesis, context.Context) error {
	return func(n *nemesis, ctx context.Context) error {
		standby, err := n.server.Replica(ctx)
		if err != nil {
			return err
		}
		if n.former != nil {
			n.former.Stop()
		}
		err = handOver(n, ctx, standby)
		n.former, n.server = n.server, standby
		return errors.Join(err, n.proxies[0].Retarget(standby.DSN()))
	}
}

func (n *nemesis) makeReadOnly(ctx context.Context, standby *pgserver.Server) error {
	if err := n.server.SetReadOnly(ctx, true); err != nil {
		return err
	}
	// Transactions that began earlier can still write. One that an earlier fault has left lingering is ended.
	const earlierSQL = `SELECT CASE WHEN now() - xact_start > '1 s' THEN pg_terminate_backend(pid) ELSE false END
		FROM pg_stat_activity WHERE backend_type = 'client backend' AND xact_start < $1::text::timestamptz`
	if err := n.asSuperuser(ctx, func(conn *pgx.Conn) (bool, error) {
		now, err := uow.Get[string](ctx, conn, `SELECT clock_timestamp()::text`)
		if err != nil {
			return false, err
		}
		return true, until(ctx, func() (bool, error) {
			earlier, err := uow.Select[bool](ctx, conn, earlierSQL, now)
			return len(earlier) == 0, err
		})
	}); err != nil {
		return err
	}
	if err := standby.CatchUp(ctx, n.server); err != nil {
		return err
	}
	return standby.Promote(ctx)
}

func (n *nemesis) restartAsStandby(ctx context.Context, standby *pgserver.Server) error {
	// A clean shutdown sends the rest of the log to a standby that is streaming.
	if err := n.awaitAny(ctx, `SELECT count(*) FROM pg_stat_replication WHERE state = 'streaming' AND flush_lsn IS NOT NULL`); err != nil {
		return err
	}
	if err := n.server.Shutdown(ctx); err != nil {
		return err
	}
	if err := errors.Join(standby.Promote(ctx), n.server.Follow(ctx, standby)); err != nil {
		return err
	}
	return n.awaitAny(ctx, `SELECT count(*) FROM pg_stat_activity WHERE usename <> user`)
}

func (n *nemesis) awaitAny(ctx context.Context, countSQL string) error {
	return n.asSuperuser(ctx, func(conn *pgx.Conn) (bool, error) {
		count, err := uow.Get[int](ctx, conn, countSQL)
		return count > 0, err
	})
}

// stop ends the servers that switchovers have started.
func (n *nemesis) stop() {
	if n.former != nil {
		n.former.Stop()
		n.server.Stop()
	}
}
