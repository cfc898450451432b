// Package bun has the shape of the parts of bun that the fixtures use.
package bun

import (
	"context"
	"database/sql"
)

type IConn interface {
	ExecContext(context.Context, string, ...any) (sql.Result, error)
}

type IDB interface {
	IConn
	NewSelect() *SelectQuery
	RunInTx(context.Context, *sql.TxOptions, func(context.Context, Tx) error) error
}

type DB struct{ *sql.DB }

type Tx struct{ *sql.Tx }

type SelectQuery struct{}

func NewDB(db *sql.DB) *DB                                      { return &DB{db} }
func (*DB) NewSelect() *SelectQuery                             { return nil }
func (*DB) BeginTx(context.Context, *sql.TxOptions) (Tx, error) { return Tx{}, nil }
func (*DB) RunInTx(context.Context, *sql.TxOptions, func(context.Context, Tx) error) error {
	return nil
}
func (Tx) NewSelect() *SelectQuery                                                        { return nil }
func (Tx) RunInTx(context.Context, *sql.TxOptions, func(context.Context, Tx) error) error { return nil }
func (q *SelectQuery) Where(string, ...any) *SelectQuery                                  { return q }
func (q *SelectQuery) Conn(IConn) *SelectQuery                                            { return q }
func (q *SelectQuery) Scan(context.Context, ...any) error                                 { return nil }
