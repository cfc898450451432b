package locks

import (
	"errors"
	"fmt"
	"math/bits"
	"regexp"
	"strings"

	"github.com/jackc/pgx/v5"

	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/rowscan"
	"github.com/pguow/pguow/internal/sqlcache"
)

// eachRow calls read for each row of the next answer. A row has at least one column.
func eachRow(results pgx.BatchResults, read func(pgx.Rows) error) error {
	rows, err := results.Query()
	if err != nil {
		return err
	}
	defer rows.Close()
	for rows.Next() {
		if err := rowscan.CheckWidth(rows, 1); err != nil {
			return err
		}
		if err := read(rows); err != nil {
			return err
		}
	}
	return rows.Err()
}

// answered appends the indexes of the entries that the current row answers.
func (s *Statement) answered(indexes []int, rows pgx.Rows) ([]int, error) {
	least, most := s.answerRange()
	first, err := rowscan.Int(rows, 0, least, most)
	if err != nil {
		return nil, err
	}
	return s.appendAnswered(indexes, first), nil
}

func (s *Statement) answerRange() (least, most int64) {
	if listed := s.listed(); listed > 0 {
		return 1, 1<<listed - 1
	}
	return 0, int64(len(s.entries) - 1)
}

func (s *Statement) appendAnswered(indexes []int, first int64) []int {
	if s.listed() == 0 {
		return append(indexes, int(first))
	}
	for mask := uint64(first) & (1<<len(s.entries) - 1); mask != 0; mask &= mask - 1 {
		indexes = append(indexes, bits.TrailingZeros64(mask))
	}
	return indexes
}

// marked returns what follows mark in the error of a failed cast.
func marked(err error, mark string) (rest string, ok bool) {
	if pgErr := failure.Server(err); pgErr != nil && pgErr.Code == "22P02" {
		_, rest, ok = strings.Cut(pgErr.Message, mark)
	}
	return rest, ok
}

// tupleID stands in the context of a wait for a row, in any language, and not of one for a table.
var tupleID = regexp.MustCompile(`\(\d+, ?\d+\)`)

func (s *Statement) explain(err error, whenTaken reaction) error {
	sqlcache.Revise(s.table.name, err)
	err = s.server.Review(s.table.name, s.spread, err)
	if s.hasSelection() {
		err = s.server.ReviewColumns(s.selection().names(), err)
	}
	switch pgErr := failure.Server(err); {
	case pgErr == nil:
	case whenTaken != wait && s.mode == KeyShare && failure.MayBeLockTimeout(err) && tupleID.MatchString(pgErr.Where):
		err = s.taken(whenTaken) // see shortenTimeout
	case whenTaken != wait && pgErr.Code == "55P03" && pgErr.Routine != "ProcessInterrupts" && pgErr.Routine != "":
		err = s.taken(whenTaken) // NOWAIT. A timeout has the same code, and is a wait for the table
	case pgErr.Code == "42883" && s.has(func(e entry) bool { return e.via.where != "" }):
		err = fmt.Errorf("the key type does not fit its columns, or the condition of Where is wrong: %w", err)
	case pgErr.Code == "42883" && len(s.entries) > 0 && s.mixed():
		err = fmt.Errorf("a key type does not fit its columns: %w", err)
	case pgErr.Code == "42883":
		err = fmt.Errorf("the key type does not fit the key %s: %w", tuple(s.table.match), err)
	}
	return s.failed(err)
}

// taken returns the error for a lock that was not waited for. It drops the server's,
// which would be retried as a lock timeout.
func (s *Statement) taken(whenTaken reaction) error {
	switch whenTaken {
	case refuse:
		return ErrLocked
	case skip: // the server does not say which
		all := &TakenError{}
		for _, e := range s.entries {
			all.Targets = append(all.Targets, s.target(e))
		}
		return all
	}
	return failure.ErrBusy
}

// ErrLocked is a NoWait lock that is taken.
var ErrLocked = errors.New("held by another transaction, and declared NoWait")

// Error is the failure of a lock statement.
type Error struct {
	Table string
	Err   error
}

func (s *Statement) failed(err error) error { return &Error{Table: s.table.String(), Err: err} }

func (e *Error) Error() string { return "locking " + e.Table + ": " + e.Err.Error() }
func (e *Error) Unwrap() error { return e.Err }
