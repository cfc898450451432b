package optimistic_test

import (
	"errors"
	"testing"

	"github.com/jackc/pgx/v5"

	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/optimistic"
	"github.com/pguow/pguow/retry"
	"github.com/pguow/pguow/uow"
	"github.com/pguow/pguow/uowtest"
)

func TestAWriteOfOtherRowsThanGivenGetsATrueAnswer(t *testing.T) {
	t.Parallel()
	pool := uowtest.Open(t, schema+`;
		CREATE FUNCTION skip() RETURNS trigger LANGUAGE plpgsql AS 'BEGIN RETURN NULL; END';
		CREATE TRIGGER skip BEFORE UPDATE ON counters FOR EACH ROW WHEN (OLD.id = 2) EXECUTE FUNCTION skip();
		ALTER TABLE counters DROP CONSTRAINT counters_pkey;
		INSERT INTO counters (id, n, version) VALUES (3, 0, 0)`, uow.Config{}).Pool()
	for _, odd := range []int64{2, 3} {
		_, err := newCounters().UpdateAll(t.Context(), pool, []counter{{ID: 1, N: 1}, {ID: odd, N: 1}})
		kit.Says(t, err, "not unique, or a trigger skips rows")
		kit.Equal(t, "unknown", errors.Is(err, retry.ErrCommitUnknown), false)
		kit.Equal(t, "written", kit.One[int](t, pool, "SELECT sum(n) FROM counters"), 0)
	}
	_, err := newCounters().Update(t.Context(), pool, counter{ID: 3, N: 1})
	kit.Is(t, err, retry.ErrCommitUnknown)
	kit.Says(t, err, "not unique")
}

func TestModifyDoesNotRetryOnAClosedConnection(t *testing.T) {
	t.Parallel()
	conn, err := pgx.Connect(t.Context(), uowtest.NewDatabase(t, schema))
	kit.OK(t, errors.Join(err, conn.Close(t.Context())))
	if _, err = newCounters().Modify(t.Context(), conn, retry.Policy{}, 1, increment); err == nil || errors.Is(err, retry.ErrExhausted) {
		t.Errorf("got %v, want the first error", err)
	}
}

func TestUpdateKeepsUnmappedFieldsBehindAnEmbeddedPointer(t *testing.T) {
	t.Parallel()
	type Meta struct {
		Version int64
		Memo    string `db:"-"`
	}
	type row struct {
		ID int64
		*Meta
	}
	given := row{1, &Meta{Memo: "mine"}}
	stored, err := optimistic.NewTable[row](counterRows).Update(t.Context(), uowtest.Open(t, schema, uow.Config{}).Pool(), given)
	kit.OK(t, err)
	kit.Equal(t, "stored", *stored.Meta, Meta{1, "mine"})
	kit.Equal(t, "given", *given.Meta, Meta{0, "mine"})
}
