package uow_test

import (
	"errors"
	"net/netip"
	"testing"
	"time"

	"github.com/georgysavva/scany/v2/pgxscan"

	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
	"github.com/pguow/pguow/uow"
)

type parsedMember struct{ ID, Team int }

func (*parsedMember) UnmarshalText([]byte) error { return errors.New("a row is not text") }

func TestARowTypeWithUnmarshalTextIsReadAsScanyReadsIt(t *testing.T) {
	t.Parallel()
	pool, ctx := pgtest.Pool(t, pgtest.NewDatabase(t, membersSchema), 1), t.Context()
	for _, sql := range []string{"SELECT id, team FROM members WHERE id = 7", "SELECT id FROM members WHERE id = 7"} {
		var want []*parsedMember
		kit.OK(t, pgxscan.Select(ctx, pool, &want, sql))
		pointers, err1 := uow.Select[*parsedMember](ctx, pool, sql)
		values, err2 := uow.Select[parsedMember](ctx, pool, sql)
		pointer, err3 := uow.Get[*parsedMember](ctx, pool, sql)
		value, err4 := uow.Get[parsedMember](ctx, pool, sql)
		kit.OK(t, errors.Join(err1, err2, err3, err4))
		kit.Equal(t, sql, []any{pointers, values, pointer, value}, []any{want, []parsedMember{*want[0]}, want[0], *want[0]})
	}
	times, err1 := uow.Select[*time.Time](ctx, pool, "VALUES (NULL), (to_timestamp(5))")
	address, err2 := uow.Get[netip.Addr](ctx, pool, "SELECT '192.0.2.1'::inet")
	kit.OK(t, errors.Join(err1, err2))
	kit.Equal(t, "values", []any{times[0] == nil, times[1].Unix(), address.String()}, []any{true, int64(5), "192.0.2.1"})
}
