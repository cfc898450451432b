package main

import (
	"context"
	"database/sql"

	"github.com/jackc/pgx/v5"
	"github.com/jackc/pgx/v5/stdlib"
	"github.com/uptrace/bun"
	"github.com/uptrace/bun/dialect/pgdialect"
	"gorm.io/driver/postgres"
	"gorm.io/gorm"
	"gorm.io/gorm/logger"

	"github.com/pguow/pguow/uow"
	"github.com/pguow/pguow/uowsql"
)

func openSQL(dsn string, size int, mode pgx.QueryExecMode) (*sql.DB, error) {
	cfg, err := pgx.ParseConfig(dsn)
	if err != nil {
		return nil, err
	}
	cfg.DefaultQueryExecMode = mode
	pool := stdlib.OpenDB(*cfg)
	pool.SetMaxOpenConns(size)
	pool.SetMaxIdleConns(size)
	return pool, nil
}

// openGORM leaves prepared statements to pgx's cache. GORM's own PrepareStmt prepares them
// anew in each transaction, which doubles a transfer's round trips.
func openGORM(_ context.Context, dsn string, size int) (runner, func(), error) {
	pool, err := openSQL(dsn, size, pgx.QueryExecModeCacheStatement)
	if err != nil {
		return nil, nil, err
	}
	db, err := newGORM(pool)
	if err != nil {
		pool.Close()
		return nil, nil, err
	}
	return func(ctx context.Context, j *job) error {
		return db.WithContext(ctx).Transaction(func(tx *gorm.DB) error {
			return byORM(j,
				func(s statement, into *[]row) error { return tx.Raw(s.ormSQL, s.args...).Scan(into).Error },
				func(s statement) error { return tx.Exec(s.ormSQL, s.args...).Error })
		})
	}, func() { pool.Close() }, nil
}

func newGORM(pool *sql.DB) (*gorm.DB, error) {
	return gorm.Open(postgres.New(postgres.Config{Conn: pool}), &gorm.Config{SkipDefaultTransaction: true, Logger: logger.Discard})
}

// openGORMInUnit declares the locks, and sends openGORM's writes through GORM on uowsql. With
// wrapped, each is in a transaction of GORM's, as Create and Update are without SkipDefaultTransaction.
func openGORMInUnit(wrapped bool) opener {
	return func(ctx context.Context, dsn string, size int) (runner, func(), error) {
		db, err := openUow(ctx, dsn, size)
		if err != nil {
			return nil, nil, err
		}
		pool := uowsql.OpenDB(db)
		closeBoth := func() {
			pool.Close()
			db.Close()
		}
		client, err := newGORM(pool)
		if err != nil {
			closeBoth()
			return nil, nil, err
		}
		write := func(ctx context.Context, _ *uow.Tx, s statement) error {
			exec := func(session *gorm.DB) error { return session.Exec(s.ormSQL, s.args...).Error }
			if wrapped {
				return client.WithContext(ctx).Transaction(exec)
			}
			return exec(client.WithContext(ctx))
		}
		return func(ctx context.Context, j *job) error { return do(ctx, db, j, write) }, closeBoth, nil
	}
}

// openBun uses the simple protocol, as bun's guide says for pgx: bun puts the values
// into the text, so no prepared statement could be used twice.
func openBun(_ context.Context, dsn string, size int) (runner, func(), error) {
	pool, err := openSQL(dsn, size, pgx.QueryExecModeSimpleProtocol)
	if err != nil {
		return nil, nil, err
	}
	db := bun.NewDB(pool, pgdialect.New())
	return func(ctx context.Context, j *job) error {
		return db.RunInTx(ctx, nil, func(ctx context.Context, tx bun.Tx) error {
			return byORM(j,
				func(s statement, into *[]row) error { return tx.NewRaw(s.ormSQL, s.args...).Scan(ctx, into) },
				func(s statement) error {
					_, err := tx.ExecContext(ctx, s.ormSQL, s.args...)
					return err
				})
		})
	}, func() { db.Close() }, nil
}

func byORM(j *job, query func(statement, *[]row) error, exec func(statement) error) error {
	for _, c := range j.claims {
		var held []row
		if err := query(c.lock(), &held); err != nil {
			return err
		}
		if err := c.check(held); err != nil {
			return err
		}
	}
	for s := range j.writes {
		if err := exec(s); err != nil {
			return err
		}
	}
	return nil
}
