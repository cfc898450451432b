package inquiry

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/jackc/pgx/v5"
	"pgregory.net/rapid"

	"github.com/pguow/pguow/internal/failure"
	"github.com/pguow/pguow/internal/testenv/pgserver"
	"github.com/pguow/pguow/internal/testenv/pgtest"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
)

func TestABackendThatAwaitsItsStandbyIsNotEnded(t *testing.T) {
	ctx := t.Context()
	server := pgtest.Server(t, pgserver.Options{Settings: map[string]string{"synchronous_standby_names": "absent", "synchronous_commit": "local"}})
	aside, err := pgx.Connect(ctx, server.DSN()+"&default_query_exec_mode=exec")
	kit.OK(t, err)
	defer aside.Close(ctx)
	// ended asks about a transaction that is in progress, and reports whether its backend then fails to commit.
	ended := func(commitFirst bool) bool {
		conn, err := pgx.Connect(ctx, server.DSN())
		kit.OK(t, err)
		defer conn.Close(ctx)
		_, err = conn.Exec(ctx, "BEGIN; SET LOCAL synchronous_commit = on; SELECT lo_create(0)")
		kit.OK(t, err)
		id, err := parseIdentity(kit.One[string](t, conn, "SELECT "+IdentitySQL))
		kit.OK(t, err)
		kit.Equal(t, "awaits a standby", id.AwaitsStandby, true)
		commit := func() error {
			_, err := conn.Exec(ctx, "COMMIT")
			return err
		}
		if commitFirst {
			commit = kit.Go(commit)
			for !kit.One[bool](t, aside, "SELECT wait_event IS NOT DISTINCT FROM 'SyncRep' FROM pg_stat_activity WHERE pid = $1", id.PID) {
				kit.OK(t, ctx.Err())
			}
		}
		_, _ = id.status(ctx, aside, true)
		if commitFirst { // a backend that has been told to end heeds that first
			kit.One[bool](t, aside, "SELECT pg_cancel_backend($1)", id.PID)
		}
		return commit() != nil
	}
	kit.Equal(t, "an idle one is ended", ended(false), true)
	kit.Equal(t, "a waiting one is ended", ended(true), false)
}

func TestAnIdentityIsReadWholeOrNotAtAll(t *testing.T) {
	kit.Property(t, func(t *rapid.T) {
		want := Identity{
			XID: fmt.Sprint(rapid.Uint64().Draw(t, "xid")), ServerRun: "1700000000.5/1700000001.25",
			PID: rapid.Uint32Min(1).Draw(t, "pid"), Isolation: pgx.RepeatableRead, AwaitsStandby: rapid.Bool().Draw(t, "standby"),
		}
		answer := fmt.Sprintf("%s,%s,%d,%s,%.1s", want.XID, want.ServerRun, want.PID, want.Isolation, fmt.Sprint(want.AwaitsStandby))
		if got, err := parseIdentity(answer); got != want || err != nil {
			t.Fatalf("%q gave %+v, %v", answer, got, err)
		}
		// A pooler that loses its server goes on with its own message.
		at := rapid.IntRange(0, len(answer)-1).Draw(t, "cut")
		garbled := answer[:at] + "E\x00" + string(rapid.SliceOf(rapid.Byte()).Draw(t, "rest")) + "\x00"
		if got, err := parseIdentity(garbled); got != (Identity{}) || !errors.Is(err, failure.ErrLost) {
			t.Fatalf("%q gave %+v, %v", garbled, got, err)
		}
	})
}

func TestNoAnswerGivesAnIdentityThatCannotBeAskedAbout(t *testing.T) {
	field := rapid.OneOf(rapid.SampledFrom([]string{"", "on", "off", "t", "f", "0", "7", "-7", "4294967296", "7x"}), rapid.String())
	kit.Property(t, func(t *rapid.T) {
		for range 100 {
			fields := []string{"7", "on", "7", "serializable", "t"}
			for range rapid.IntRange(1, 3).Draw(t, "changes") {
				fields[rapid.IntRange(0, 4).Draw(t, "which")] = field.Draw(t, "field")
			}
			parseLimit([]byte(fields[0]))
			id, err := parseIdentity(strings.Join(fields, ","))
			sound := id.PID != 0 && strings.Trim(id.XID, "0123456789") == "" && (id.XID != "" || fields[1] == "on")
			if err == nil && !sound || err != nil && id != (Identity{}) {
				t.Fatalf("%q gave %+v, %v", fields, id, err)
			}
		}
	})
}
