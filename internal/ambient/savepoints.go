package ambient

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/querier"
	"github.com/pguow/pguow/internal/sqltext"
)

// Unit is the handle of a callback. The turn is held for all of its own methods but Fail.
type Unit interface {
	querier.Handle
	querier.Connected
	// Fail dooms the transaction, or its innermost savepoint, and returns err.
	Fail(err error) error
	// Check says why nothing more may be sent, if so.
	Check(ctx context.Context) error
	// Savepoints returns those of the whole transaction.
	Savepoints() *Savepoints
	// Push sets a savepoint. One that is bounded counts towards the limit on nesting.
	Push(ctx context.Context, options pgx.TxOptions, bounded bool) (Savepoint, error)
}

// Savepoint is one of a unit's, with its hooks and locks. The turn is held for its methods.
type Savepoint interface {
	// Held reports whether it has not ended, by itself or with an earlier one.
	Held() bool
	// Own reports whether the innermost running callback made it. No other may end it.
	Own() bool
	// Keep ends it and keeps its work. After an error, call Undo.
	Keep(ctx context.Context) error
	// Undo rolls back to it and ends it. It returns any error that this does not make good.
	Undo(ctx context.Context, cause error) error
}

// Savepoints lists those that the code in a transaction makes and ends at will, by BeginTx or by SQL,
// oldest first. The turn guards it.
type Savepoints struct{ marks []*mark }

type mark struct {
	Savepoint
	name  string          // of a SAVEPOINT statement, or else
	begun context.Context // BeginTx's
}

// live drops the marks that have ended. Those are always the last, as long as none is added before this.
func (s *Savepoints) live() []*mark {
	for n := len(s.marks); n > 0 && !s.marks[n-1].Held(); n-- {
		s.marks = s.marks[:n-1]
	}
	return s.marks
}

// innermost returns the last mark of a BeginTx, or nil.
func (s *Savepoints) innermost() *mark {
	for _, m := range slices.Backward(s.live()) {
		if m.begun != nil {
			return m
		}
	}
	return nil
}

var (
	errLeftOpen   = errors.New("uow: a *sql.Tx was left open: call its Commit or Rollback before the callback returns")
	errRolledBack = errors.New("uow: a savepoint was rolled back through database/sql")
	errOvertaken  = failure.Worded("uow: a *sql.Tx overlaps another, or a tx.Do, in the same unit: "+
		"they are savepoints, so end the later one before the earlier is used, and use one goroutine", failure.ErrTxBusy)
)

// LeftOpen returns an error if the innermost callback, which has returned, has not ended each of its BeginTx.
func (s *Savepoints) LeftOpen() error {
	if m := s.innermost(); m != nil && m.Own() {
		return m.leftOpen()
	}
	return nil
}

// Keeping calls keep for a savepoint of another kind. If that takes an open BeginTx with it,
// whose Rollback would then come too late, the transaction fails.
func Keeping(u Unit, keep func() error) error {
	open := u.Savepoints().innermost()
	err := keep()
	if err == nil && open != nil && !open.Held() {
		return u.Fail(errOvertaken)
	}
	return err
}

func (m *mark) leftOpen() error {
	if err := m.begun.Err(); err != nil {
		return fmt.Errorf("uow: the context of a *sql.Tx ended before its Commit or Rollback, which fails the unit around it: %w", err)
	}
	return errLeftOpen
}

func push(ctx context.Context, u Unit, m *mark, options pgx.TxOptions) (err error) {
	s := u.Savepoints()
	earlier := s.live()
	// GORM never releases its named savepoints, so a loop nests them without end.
	if m.Savepoint, err = u.Push(ctx, options, m.begun != nil); err == nil {
		s.marks = append(earlier, m) //nolint:gocritic // earlier is s.marks
	}
	return err
}

// Run does what a SAVEPOINT, RELEASE or ROLLBACK TO statement says.
func Run(ctx context.Context, u Unit, statement sqltext.Savepoint) error {
	if err := querier.Enter(ctx, u); err != nil {
		return err
	}
	defer u.Turn().Unlock()
	if n, ok := u.(*Nested); ok {
		if err := n.check(); err != nil {
			return err
		}
	}
	if statement.Verb == sqltext.Set {
		return push(ctx, u, &mark{name: statement.Name}, pgx.TxOptions{})
	}
	for _, m := range slices.Backward(u.Savepoints().live()) {
		if m.begun != nil {
			break // a name does not reach out of a *sql.Tx
		}
		if m.name != statement.Name || !m.Own() {
			continue
		}
		if statement.Verb == sqltext.Release {
			return m.Keep(ctx)
		}
		if err := m.Undo(ctx, errRolledBack); err != nil {
			return err
		}
		return push(context.WithoutCancel(ctx), u, &mark{name: m.name}, pgx.TxOptions{}) // ROLLBACK TO leaves it in place
	}
	if err := u.Check(ctx); err != nil && statement.Verb == sqltext.Release {
		return err
	}
	return u.Fail(&pgconn.PgError{
		Severity: "ERROR", SeverityUnlocalized: "ERROR", Code: "3B001", Message: fmt.Sprintf("savepoint %q does not exist", statement.Name),
	})
}
