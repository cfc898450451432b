package failure

import (
	"testing"

	"github.com/jackc/pgx/v5/pgconn"
)

func TestErrorsAboutWorkers(t *testing.T) {
	remote := func(code, routine, message string) error {
		return &pgconn.PgError{Code: code, File: "remote_commands.c", Routine: routine, Message: message}
	}
	for name, c := range map[string]struct {
		err           error
		lost, refused bool
	}{
		"unreachable":    {remote("08006", "ReportConnectionError", "Connection refused"), true, false},
		"terminated":     {remote("57P01", "ReportResultError", ""), true, false},
		"libpq's own":    {remote("XX000", "ReportResultError", "server closed the connection unexpectedly"), true, false},
		"no password":    {remote("08006", "ReportConnectionError", "fe_sendauth: no password supplied"), false, true},
		"in a copy":      {&pgconn.PgError{Code: "58030", File: "multi_copy.c"}, true, false},
		"a constraint":   {remote("23505", "ReportResultError", ""), false, false},
		"cancelled":      {remote("57014", "ReportResultError", ""), false, false},
		"postgres_fdw's": {&pgconn.PgError{Code: "08006", File: "connection.c"}, false, false},
		"none":           {nil, false, false},
	} {
		if lost, refused := WorkerLost(c.err), WorkerRefused(c.err); lost != c.lost || refused != c.refused {
			t.Errorf("%s: lost is %v and refused %v", name, lost, refused)
		}
	}
}
