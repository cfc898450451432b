// Package uowvet finds the code that freezes a connection pool: a transaction
// that, however many calls down, waits for a second connection or for slow
// outside work.
//
// It knows pguow, pgx, database/sql, sqlx, sqlc, GORM, bun and ent, and follows
// a project's own wrappers without configuration. Run it with the command in
// cmd/uowvet, load the package golangci into golangci-lint, or add [Analyzer] to a driver of your own.
package uowvet

const doc = `find transactions that wait for a second connection or for slow work

Each check has its own switch, and all are on by default:

  -pool      the pool is used, or a second transaction is begun, while a
             transaction is open
  -slow      HTTP, gRPC, mail, a subprocess or a sleep while a transaction is open
  -callback  in a pguow unit's callback, the Tx escapes, captured state accumulates,
             or a retry would call the next handler, write the response or read the body again

A report stands at the line inside the transaction. To silence it, put
"//uowvet:ignore reason" at the end of that line, or alone on the line above.

Run alone, as "uowvet ./...", it sees the whole program. Under "go vet -vettool"
it sees, for each package, only what that package imports.`
