package failure

import "strings"

// WorkerLost reports whether err is Citus's word that it cannot reach a worker, or that the worker has ended its session.
func WorkerLost(err error) bool {
	e := Server(err)
	if e == nil || WorkerRefused(err) {
		return false
	}
	switch e.File {
	case "remote_commands.c", "adaptive_executor.c", "connection_management.c":
		return e.Code == "08006" || strings.HasPrefix(e.Code, "57P") ||
			e.Code == "XX000" && e.Routine == "ReportResultError" // libpq's own errors have no code
	case "multi_copy.c": // which also sends a subquery's result to the workers
		return e.Code == "58030"
	}
	return e.Routine == "CheckRemoteTransactionsHealth" || e.Routine == "MarkRemoteTransactionFailed"
}

// WorkerRefused reports whether err is Citus's word that a worker has turned its login away.
func WorkerRefused(err error) bool {
	e := Server(err)
	return e != nil && e.Code == "08006" && e.Routine == "ReportConnectionError" &&
		(strings.Contains(e.Message, "password") || strings.Contains(e.Message, "not permitted to log in") || strings.Contains(e.Message, "pg_hba.conf"))
}
