package optimistic

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"reflect"
	"strings"

	"github.com/georgysavva/scany/v2/pgxscan"
	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"

	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/locks"
	"github.com/pguow/pguow/internal/rowscan"
	"github.com/pguow/pguow/internal/sqlcache"
)

// query sends s, calls each for every row of its result, and returns their number.
// started says whether the error came too late to show that s did not run.
func (m *mapping) query(ctx context.Context, q pgxscan.Querier, intent *locks.Intent, s statement, each func(pgx.Rows) error) (n int, started bool, err error) {
	defer func() { err = intent.Review(err) }()
	s.args[0] = intent
	rows, err := q.Query(ctx, s.sql, s.args...)
	if err != nil {
		return 0, failure.Disconnected(err) || failure.Canceled(err), err
	}
	defer rows.Close()
	for ; err == nil && rows.Next(); n++ {
		if each != nil {
			err = each(rows)
		}
	}
	rows.Close()
	return n, true, cmp.Or(rows.Err(), err)
}

// read is query for a statement that writes nothing, and so may be repeated.
func (m *mapping) read(ctx context.Context, q pgxscan.Querier, intent *locks.Intent, s statement, each func(pgx.Rows) error) (int, error) {
	n, _, err := m.query(ctx, q, intent, s, each)
	return n, m.explain(err)
}

// write is query for a statement that changes the rows of intent. Outside a transaction it
// commits by itself, so only the server's own refusal shows that it did not.
func (m *mapping) write(ctx context.Context, q pgxscan.Querier, intent *locks.Intent, s statement, each func(pgx.Rows) error) (int, error) {
	n, started, err := m.query(ctx, q, intent, s, each)
	if pgErr := failure.Server(err); pgErr != nil && pgErr.Code == "22P02" && strings.Contains(pgErr.Message, miscountMark) {
		return 0, m.explain(errMiscount)
	}
	if errors.Is(err, locks.ErrSpread) {
		return 0, err
	}
	if err == nil && n > len(intent.Request.Keys()) {
		err = errMiscount
	}
	refused := failure.Server(err) != nil && !failure.Disconnected(err) && !failure.Ambiguous(err) && !intent.Server.Doubts(err)
	if err != nil && intent.Reached && !intent.InTransaction && started && !refused && !pgconn.SafeToRetry(err) {
		return 0, m.unknown(err)
	}
	return n, m.explain(err)
}

func (m *mapping) unknown(err error) error {
	return failure.Unknown(fmt.Sprintf("optimistic: writing to %v", m.table), err)
}

var errMiscount = errors.New("the rows written are not the rows given: the key is not unique, or a trigger skips rows")

func (m *mapping) explain(err error) error {
	if err == nil {
		return nil
	}
	sqlcache.Revise(m.table.Name(), err)
	switch scan, scanning := errors.AsType[pgx.ScanArgError](err); {
	case scanning && scan.FieldName == m.version.Column:
		return fmt.Errorf("%w: %w", m.badVersion(), err)
	case failure.Code(err) == "42703":
		return fmt.Errorf("optimistic: %v: %w (give a field the name of its column in a db tag, or tag it `db:\"-\"` if it has none)", m.table, err)
	}
	return fmt.Errorf("optimistic: %v: %w", m.table, err)
}

func (m *mapping) badVersion() error {
	return fmt.Errorf("optimistic: the version column %q of %v is NULL or no integer: declare it bigint NOT NULL DEFAULT 0", m.version.Column, m.table)
}

// compare says how row i of t differs from what is stored, if it does.
func (m *mapping) compare(t target, i int, exists bool, stored *int64) error {
	switch {
	case !exists:
		return m.notFound(t.lock.Keys()[i])
	case stored == nil:
		return m.badVersion()
	case *stored != t.versions[i]:
		return &ConflictError{Table: m.table.String(), Key: t.keys.Index(i).Interface(), Expected: t.versions[i], Actual: *stored}
	}
	return nil
}

func (m *mapping) notFound(key locks.Key) error {
	return fmt.Errorf("optimistic: %w: %v has none with the key %v%s", ErrNotFound, m.table, key, m.table.Narrowing())
}

// errUnexplained is a statement that matched nothing although its rows are at their versions.
var errUnexplained = errors.New("the rows are at their versions, yet were not written or locked: " +
	"look for two spellings of one key, a trigger or policy that skips the write, or a row deleted and inserted again")

// whyNot explains a write or a lock that matched no row. It costs a second statement, on failure only.
func (m *mapping) whyNot(ctx context.Context, q pgxscan.Querier, t target) error {
	if len(t.versions) == 1 {
		var stored *int64
		n, err := m.read(ctx, q, &locks.Intent{}, m.keyStatement(getVersion, t.lock.Keys()[0]), func(rows pgx.Rows) error { return rows.Scan(&stored) })
		if err != nil {
			return err
		}
		return cmp.Or(m.compare(t, 0, n > 0, stored), m.explain(errUnexplained))
	}
	s, err := m.rowsStatement(findStale, t, reflect.Value{}, choice{})
	if err != nil {
		return err
	}
	var i int64
	var exists bool
	var stored *int64
	n, err := m.read(ctx, q, &locks.Intent{}, s, func(rows pgx.Rows) (err error) {
		if i, err = rowscan.Int(rows, 0, 0, int64(len(t.versions)-1)); err != nil {
			return err
		}
		return rows.Scan(nil, &exists, &stored)
	})
	switch {
	case err != nil:
		return err
	case n == 0:
		return m.explain(errUnexplained)
	}
	return m.compare(t, int(i), exists, stored)
}
