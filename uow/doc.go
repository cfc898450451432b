// Package uow runs units of work on PostgreSQL: closures that commit once or not at all,
// and that are hard to deadlock.
//
//	read ─▶ wait in line ─▶ BEGIN, settings, locks ─▶ callback ─▶ queued writes, COMMIT ─▶ release ─▶ hooks
//	 ▲      no connection       one round trip                       one round trip
//	 └───────────────────────────── roll back, release, back off ◀── retryable error
//
// A unit that declares no locks sends nothing before its callback: BEGIN travels with its first statement.
//
// # The promise
//
// A nil error means committed, once. [ErrCommitUnknown] means just that. Any other error means
// that nothing was written. This holds for the outermost unit: inside a larger one, nil means pending.
//
// # Rules for a callback
//
// It may run more than once, so it has no effect but through its [Tx]: read before it, in
// [Work].Read, and act after it, in [Tx.AfterCommit]. It declares its locks in [Options].Locks,
// or takes them with [Tx.Lock]. It does not use the pool, which is [ErrNested].
package uow
