package lockorder

import (
	"context"
	"errors"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/citus"
	"github.com/pguow/pguow/internal/locks"
)

// Acquire takes the locks in order, in one round trip. Call it once, before the transaction
// locks anything else: on plain pgx it cannot know what is held already. On the Pgx of a
// uow.Tx it is that Tx's Lock.
//
// A row that is replaced during the wait is locked too. If another transaction has it by then, and
// it cannot be waited for in order, the error is a conflict to package retry: start over.
func Acquire(ctx context.Context, tx pgx.Tx, set ...Lock) error {
	if tx == nil {
		return errors.New("lockorder: the transaction is nil")
	}
	requests := make([]locks.Request, len(set))
	for i, l := range set {
		requests[i] = locks.RequestOf(l)
	}
	if unit, ok := tx.(locks.Unit); ok {
		return unit.LockInOrder(ctx, requests)
	}
	plan, err := locks.NewPlan(requests)
	if err != nil || len(plan) == 0 {
		return err
	}
	var server *citus.Server
	if conn := tx.Conn(); conn != nil {
		server = citus.Of(conn)
		if err := server.Learn(ctx, conn); err != nil {
			return err
		}
	}
	return plan.Acquire(ctx, tx, server)
}
