// Package optimistic guards rows with a version column: a write succeeds only if the row
// is still at the version that was read, and adds one to it.
//
// It works on a pool, a connection, a pgx.Tx and a uow.Tx. In a unit of work its row locks
// follow the rule of Tx.Lock, at no extra round trip. Outside a transaction, a write that gets
// no answer is retry.ErrCommitUnknown. The caller's row is never changed.
//
// Zero is an ordinary version, and NULL an error. Every other writer of the table must raise
// the version too, or its change can be overwritten.
package optimistic
