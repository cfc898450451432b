package bank

import (
	"context"
	"database/sql"
	"sync"

	"github.com/pguow/pguow/uow"
	"github.com/pguow/pguow/uowsql"
)

var sqlDBs sync.Map // a *sql.DB for each *uow.DB, made once as a service would

// throughDatabaseSQL writes as an ORM does: in a transaction of its own, with a savepoint that it rolls back to.
func throughDatabaseSQL(ctx context.Context, db *uow.DB, t transfer, watch func(*uow.Tx)) error {
	known, ok := sqlDBs.Load(db)
	if !ok {
		known, _ = sqlDBs.LoadOrStore(db, uowsql.OpenDB(db))
	}
	sqlDB := known.(*sql.DB)
	return db.Do(ctx, t.locked(), func(ctx context.Context, tx *uow.Tx) error {
		watch(tx)
		var op string
		if err := sqlDB.QueryRowContext(ctx, recordSQL+` RETURNING op`, t.row()...).Scan(&op); err != nil {
			return err
		}
		sqlTx, err := sqlDB.BeginTx(ctx, nil)
		if err != nil {
			return err
		}
		defer func() { _ = sqlTx.Rollback() }()
		exec := func(query string, args ...any) {
			if err == nil {
				_, err = sqlTx.ExecContext(ctx, query, args...)
			}
		}
		exec(addSQL, t.Source, -t.Cents)
		exec(`SAVEPOINT mistake`)
		exec(addSQL, t.Target, 1)
		exec(`ROLLBACK TO SAVEPOINT mistake`)
		exec(addSQL, t.Target, t.Cents)
		if err == nil {
			err = sqlTx.Commit()
		}
		if err != nil && ctx.Err() != nil {
			return ctx.Err() // database/sql may have said sql.ErrTxDone instead
		}
		return err
	})
}
