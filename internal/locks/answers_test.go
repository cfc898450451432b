package locks

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/pgconn"
	"github.com/jackc/pgx/v5/pgtype"

	kit "github.com/pguow/pguow/internal/testenv/testkit"
)

// noise answers with rows and errors that are now plausible and now any bytes.
type noise struct {
	pgx.Rows // nil: a step may use only what is defined below
	*rand.Rand
	types  *pgtype.Map
	fields []pgconn.FieldDescription
	values [][]byte
}

type noisyResults struct {
	pgx.BatchResults
	*noise
}

func pick[T any](n *noise, among ...T) T { return among[n.IntN(len(among))] }

func (n *noise) number() int64 {
	return pick(n, 0, 1, 1, 1, 2, 3, n.Int64N(45)-2, 1<<n.IntN(64), int64(n.Uint64()))
}

func (n *noise) bytes() []byte {
	text := make([]byte, n.IntN(10))
	for i := range text {
		text[i] = pick(n, byte(n.Uint32()), ',', '1', '-')
	}
	return text
}

func (n *noise) failure() error {
	if n.IntN(6) > 0 {
		return nil
	}
	message := pick(n, missingMark, missingMark+"0,", missingMark+"1,", takenMark, replacedMark, isolationMark, "")
	for range n.IntN(4) {
		message += pick(n, strconv.FormatInt(n.number(), 10), strconv.FormatInt(n.number(), 10)+",", string(n.bytes()))
	}
	return &pgconn.PgError{Code: pick(n, "22P02", "22P02", "55P03", "42883", ""), Message: message, Where: string(n.bytes())}
}

func (r noisyResults) Close() error                     { return nil }
func (r noisyResults) Exec() (pgconn.CommandTag, error) { return pgconn.CommandTag{}, r.failure() }

func (r noisyResults) Query() (pgx.Rows, error) {
	r.fields = make([]pgconn.FieldDescription, r.IntN(5))
	for i := range r.fields {
		r.fields[i] = pgconn.FieldDescription{
			Name: pick(r.noise, "id", "n", "note", ""), Format: int16(r.IntN(2)),
			DataTypeOID: pick[uint32](r.noise, pgtype.Int8OID, pgtype.Int8OID, pgtype.Int4OID, pgtype.TextOID, 2278, 0),
		}
	}
	return r.noise, r.failure()
}

func (n *noise) Next() bool {
	n.values = n.values[:0]
	for _, field := range n.fields {
		value := strconv.AppendInt(nil, n.number(), 10)
		if field.Format == pgx.BinaryFormatCode {
			value = binary.BigEndian.AppendUint64(nil, uint64(n.number()))
		}
		if n.IntN(10) == 0 {
			value = pick(n, nil, n.bytes())
		}
		n.values = append(n.values, value)
	}
	if n.IntN(10) == 0 {
		n.values = pick(n, n.values[:len(n.values)/2], append(n.values, n.bytes()))
	}
	return n.IntN(3) > 0
}

func (n *noise) Close()                                       {}
func (n *noise) Err() error                                   { return n.failure() }
func (n *noise) RawValues() [][]byte                          { return n.values }
func (n *noise) FieldDescriptions() []pgconn.FieldDescription { return n.fields }
func (n *noise) Scan(dst ...any) error                        { return pgx.ScanRow(n.types, n.fields, n.values, dst...) }

func (n *noise) request() Request {
	type row struct {
		ID, N int64
		Note  string
	}
	keys := span(1, pick[int64](n, 1, 1, 3, 16, 40))
	r := rowLock(pick(n, tableA, tableA, aByN, aWhere, tableB), Mode(1+n.IntN(4)), keys...)
	return pick(n, r, r.AllowMissing(), r.NoWait(), AdvisoryID(keys),
		r.Into(new([]row)), r.Into(new(map[int64]*row)), r.Into(new([]map[string]any)), rowLock(tableA, Update, 1).Into(new(row)))
}

// answer runs a random plan against noise.
func answer(t *testing.T, seed uint64, types *pgtype.Map) error {
	n := &noise{Rand: rand.New(rand.NewPCG(seed, 0)), types: types}
	requests := []Request{n.request(), n.request(), n.request()}[:1+n.IntN(3)]
	plan := planOf(t, requests...)
	switch n.IntN(4) {
	case 0:
		plan.Try()
	case 1:
		_ = plan.Enforce(requests) // it refuses Into
	case 2:
		all, _ := targetsOf(plan)
		for _, target := range all {
			all = append(all, target.Whole())
		}
		probe := Probe(all)
		defer probe.Taken()
		return readSteps(noisyResults{noise: n}, slices.Collect(probe.Steps()))
	}
	send := func(steps ...Step) error { return readSteps(noisyResults{noise: n}, steps) }
	if err := send(slices.Collect(plan.Steps())...); err != nil {
		return err
	}
	defer new(Held).Record(plan)
	return plan.Finish(send)
}

func TestNoAnswerMakesAPlanPanic(t *testing.T) {
	t.Parallel()
	types, accepted := pgtype.NewMap(), 0
	for seed := range uint64(20_000) {
		if answer(t, seed, types) == nil {
			accepted++
		}
	}
	kit.Equal(t, "the noise is plausible enough to reach the end at times", accepted > 100, true)
}

func FuzzAnswers(f *testing.F) {
	f.Add(uint64(0))
	f.Fuzz(func(t *testing.T, seed uint64) { _ = answer(t, seed, pgtype.NewMap()) })
}

func TestAKeyShareThatTimesOutOnARowIsTakenHoweverTheServerSaysIt(t *testing.T) {
	t.Parallel()
	const onRow = `while locking tuple (0,1) in relation "a"`
	for _, c := range []struct {
		mode        Mode
		code, where string
		taken       bool
	}{
		{KeyShare, "55P03", onRow, true},
		{KeyShare, "57014", onRow, true},
		{KeyShare, "55P03", "", false},
		{KeyShare, "57014", "", false},
		{Update, "57014", onRow, false},
	} {
		plan := planOf(t, rowLock(tableA, c.mode, 1).NoWait())
		err := plan[0].explain(&pgconn.PgError{Code: c.code, Where: c.where, Routine: "ProcessInterrupts"}, refuse)
		kit.Equal(t, fmt.Sprint(c), errors.Is(err, ErrLocked), c.taken)
	}
}
