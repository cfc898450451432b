// Package gorm has the shape of the parts of GORM that the fixtures use.
package gorm

import (
	"context"
	"database/sql"
)

type ConnPool interface {
	ExecContext(context.Context, string, ...any) (sql.Result, error)
}

type Statement struct{ ConnPool ConnPool }

type DB struct {
	Error     error
	Statement *Statement
}

type Dialector interface{ Name() string }

type Session struct{ Context context.Context }

func Open(Dialector) (*DB, error)                { return &DB{}, nil }
func (db *DB) Session(*Session) *DB              { return db }
func (db *DB) WithContext(context.Context) *DB   { return db }
func (db *DB) Model(any) *DB                     { return db }
func (db *DB) Select(string) *DB                 { return db }
func (db *DB) Where(string, ...any) *DB          { return db }
func (db *DB) Find(any) *DB                      { return db }
func (db *DB) Create(any) *DB                    { return db }
func (db *DB) Begin() *DB                        { return db }
func (db *DB) Commit() *DB                       { return db }
func (db *DB) Rollback() *DB                     { return db }
func (db *DB) DB() (*sql.DB, error)              { return nil, nil }
func (db *DB) Transaction(func(*DB) error) error { return nil }

type Interface[T any] interface {
	Find(context.Context) ([]T, error)
}

func G[T any](*DB) Interface[T] { return nil }
