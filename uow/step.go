package uow

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/callsite"
	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/locks"
	"github.com/pguow/pguow/internal/sqltext"
)

// step is a statement whose answer no caller reads, so that it can share a round trip.
type step struct {
	sql    string
	args   []any
	kind   sqltext.Kind
	site   callsite.Site // where the user queued it; zero for ours
	direct bool          // the caller's own statement, listed only to share the blame
	result stepResult    // nil if only its error matters
}

type stepResult interface {
	Read(pgx.BatchResults) error
	Explain(error) error
}

func queued(sql string, args []any, site callsite.Site) step {
	kind := describe(sql, args).kind
	if strings.Contains(sql, "'search_path'") { // later statements must not be prepared before it has run
		kind = max(kind, sqltext.Solo)
	}
	return step{sql: sql, args: args, kind: kind, site: site}
}

func appendLocks(steps []step, plan locks.Plan) []step {
	for s := range plan.Steps() {
		steps = append(steps, lockStep(s))
	}
	return steps
}

func lockStep(s locks.Step) step {
	sql, args := s.Query()
	return step{sql: sql, args: args, result: s}
}

func lockSteps(from []locks.Step) (steps []step) {
	for _, s := range from {
		steps = append(steps, lockStep(s))
	}
	return steps
}

// launch sends steps, and after them tail, in one round trip.
func launch(ctx context.Context, conn *pgx.Conn, steps []step, tail []*pgx.QueuedQuery) pgx.BatchResults {
	room := new(struct { // one allocation for a short batch
		batch    pgx.Batch
		queries  [4]pgx.QueuedQuery
		pointers [5]*pgx.QueuedQuery
	})
	batch, queries := &room.batch, slices.Grow(room.queries[:0], len(steps))[:len(steps)]
	batch.QueuedQueries = slices.Grow(room.pointers[:0], len(steps)+len(tail))[:len(steps)]
	for i, s := range steps {
		queries[i].SQL, queries[i].Arguments = s.sql, s.args
		batch.QueuedQueries[i] = &queries[i]
	}
	batch.QueuedQueries = append(batch.QueuedQueries, tail...)
	return conn.SendBatch(ctx, batch)
}

// land reads the answers to steps, and returns how many succeeded. It closes results on an error.
func land(results pgx.BatchResults, steps []step) (landed int, err error) {
	for i, s := range steps {
		if s.result != nil {
			err = s.result.Read(results)
		} else {
			_, err = results.Exec()
		}
		if err != nil {
			_ = results.Close()
			return i, err
		}
	}
	return len(steps), nil
}

func sendAll(ctx context.Context, conn *pgx.Conn, steps []step) (landed int, err error) {
	results := launch(ctx, conn, steps, nil)
	if landed, err = land(results, steps); err != nil {
		return landed, err
	}
	return landed, results.Close()
}

// send runs steps in one round trip.
func send(ctx context.Context, conn *pgx.Conn, steps []step) error {
	if len(steps) == 0 {
		return nil
	}
	landed, err := sendAll(ctx, conn, steps)
	if err != nil {
		return blame(conn, steps, landed, err)
	}
	return nil
}

// blame names the step at fault. pgx prepares and encodes a whole batch first, and reports
// what goes wrong there in place of the first answer.
func blame(conn *pgx.Conn, steps []step, landed int, err error) error {
	early, preprocessing := errors.AsType[pgx.ErrPreprocessingBatch](err)
	clientSide := failure.Server(err) == nil && !failure.Disconnected(err) && !failure.Canceled(err)
	suspects := steps[landed:min(landed+1, len(steps))]
	switch {
	case preprocessing:
		// A QueryRewriter, such as NamedArgs, changes the text that pgx reports.
		if suspects = filter(steps, func(s step) bool { return s.sql == early.SQL() }); len(suspects) == 0 {
			suspects = filter(steps, step.rewritten)
		}
	case landed == 0 && (clientSide || failure.Code(err) == "42601" && conn.Config().DefaultQueryExecMode == pgx.QueryExecModeSimpleProtocol):
		if users := filter(steps, func(s step) bool { return s.site != 0 || s.direct }); len(users) > 0 && steps[0].result == nil {
			suspects = users
		}
	}
	if unencodable := filter(suspects, func(s step) bool { return clientSide && !s.encodable(conn) }); len(unencodable) > 0 {
		suspects = unencodable[:1]
	}
	if len(suspects) == 0 {
		return err
	}
	if preprocessing && !clientSide {
		suspects = suspects[:1] // the same text fails the same way
	}
	return explainAmong(suspects, err)
}

func filter(steps []step, keep func(step) bool) []step {
	return slices.DeleteFunc(slices.Clone(steps), func(s step) bool { return !keep(s) })
}

func (s step) rewritten() bool {
	if len(s.args) == 0 {
		return false
	}
	_, ok := s.args[0].(pgx.QueryRewriter)
	return ok
}

func (s step) encodable(conn *pgx.Conn) bool {
	return s.site == 0 && !s.direct || s.rewritten() || new(pgx.ExtendedQueryBuilder).Build(conn.TypeMap(), nil, s.args) == nil
}

// explainAmong names the first suspect, and the lines of a few others that pgx gives no way to rule out.
func explainAmong(suspects []step, err error) error {
	var others []string
	for _, s := range suspects[1:] {
		if s.site != 0 && s.site != suspects[0].site && len(others) < 5 && !slices.Contains(others, s.site.String()) {
			others = append(others, s.site.String())
		}
	}
	if err = suspects[0].explain(err); len(others) > 0 {
		return fmt.Errorf("%w (or the one queued at %s)", err, strings.Join(others, " or "))
	}
	return err
}

func (s step) explain(err error) error {
	switch {
	case s.result != nil:
		return s.result.Explain(err)
	case s.site != 0:
		return inStatement(s.sql, fmt.Errorf("statement queued at %v, `%.200s`: %w", s.site, strings.Join(strings.Fields(s.sql), " "), err))
	}
	return err
}
