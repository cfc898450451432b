// Package lockorder takes row and advisory locks in one order, so that transactions
// that declare their locks cannot deadlock over them.
//
// The order is: advisory locks by id; then tables by rank, bare name and schema; then rows
// by key, as the server sorts it. The order and the advisory hash are a format that later
// releases keep, because two versions of a service run side by side in a deploy.
//
// One statement locks a table's keys, in the strongest mode declared for the table.
// A transaction may lock at most 1,000,000 row keys and 1,000 advisory keys.
//
// Declare locks in a uow.Options, or call [Acquire] first thing in a pgx transaction.
// A mistake in a declaration is reported there, before any SQL is sent.
package lockorder
