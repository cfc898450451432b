package orms

import (
	"context"
	"database/sql"

	"gorm.io/driver/postgres"
	"gorm.io/gorm"
)

// account is the model of GORM and bun.
type account struct {
	ID      int64 `gorm:"autoIncrement:false" bun:",pk"`
	Balance int64
}

type gormStore struct{ db *gorm.DB }

// NewGORM returns a store in GORM.
func NewGORM(sqlDB *sql.DB, config *gorm.Config) (Store, error) {
	client, err := gorm.Open(postgres.New(postgres.Config{Conn: sqlDB}), config)
	if err != nil {
		return nil, err
	}
	return gormStore{client}, nil
}

func (s gormStore) Create(ctx context.Context, id, balance int64) error {
	return s.db.WithContext(ctx).Create(&account{id, balance}).Error
}

func (s gormStore) Balance(ctx context.Context, id int64) (int64, error) {
	a, err := gorm.G[account](s.db).Where("id = ?", id).Take(ctx)
	return a.Balance, err
}

func (s gormStore) Add(ctx context.Context, id, cents int64) error {
	return s.db.WithContext(ctx).Model(&account{ID: id}).Update("balance", gorm.Expr("balance + ?", cents)).Error
}

func (s gormStore) Atomically(ctx context.Context, fn func(Store) error) error {
	return s.db.WithContext(ctx).Transaction(func(tx *gorm.DB) error { return fn(gormStore{tx}) })
}
