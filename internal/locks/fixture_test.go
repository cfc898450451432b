package locks

import (
	"errors"
	"reflect"
	"testing"

	kit "github.com/pguow/pguow/internal/testenv/testkit"
)

var errTestMissing = errors.New("missing")

func testTable(name string) *Table {
	return NewTable(name, []string{"id"}, reflect.TypeFor[int64](), func(string, []any, string) error { return errTestMissing })
}

var (
	tableA, tableB = testTable("a"), testTable("b")
	aByN           = tableA.By([]string{"n"}, reflect.TypeFor[int64]())
	aWhere         = tableA.Where("n > 0")
)

func rowLock(t *Table, mode Mode, keys ...int64) Request { return t.Lock(mode, reflect.ValueOf(keys)) }

func planOf(t testing.TB, requests ...Request) Plan {
	t.Helper()
	plan, err := NewPlan(requests)
	kit.OK(t, err)
	return plan
}

func span(from, to int64) (keys []int64) {
	for key := from; key <= to; key++ {
		keys = append(keys, key)
	}
	return keys
}
