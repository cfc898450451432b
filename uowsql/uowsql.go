// Package uowsql lets code on database/sql, such as GORM, bun, ent, sqlx and sqlc, run inside a unit of work.
package uowsql

import (
	"database/sql"

	"github.com/pguow/pguow/internal/ambient"
	"github.com/pguow/pguow/uow"
	"github.com/pguow/pguow/uowsql/internal/sqldriver"
)

// OpenDB returns db's [uow.Ambient] as a *sql.DB. Make it once, at start-up.
//
// With a callback's context, statements run in that unit's transaction, in order with its queue, and are
// retried with it. There BeginTx and SAVEPOINT statements make savepoints of the unit. A *sql.Tx that is
// left open, or whose context ends first, fails the unit. Inside a callback any other context is
// [uow.ErrNested], and so are the methods that take none.
//
// Outside a unit it behaves as pgx's stdlib.OpenDBFromPool does, under [uow.Config].Settings.
// It never returns driver.ErrBadConn, so database/sql repeats nothing.
//
// Its idle connections hold none of the pool's. Size the pool, and leave SetMaxOpenConns alone: a unit
// would wait there while it holds its locks. Closing it does not close db.
func OpenDB(db *uow.DB) *sql.DB {
	if db == nil {
		panic("uowsql: the DB is nil: pass the one from uow.Open or uow.New")
	}
	opened := sql.OpenDB(sqldriver.Connector{Router: (*ambient.Entry[*uow.DB])(db.Ambient()).Router()})
	opened.SetMaxIdleConns(int(db.Pool().Stat().MaxConns())) // each new one would prepare a *sql.Stmt again
	return opened
}
