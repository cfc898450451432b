// Package postgres has the shape of the parts of GORM's driver that the fixtures use.
package postgres

import "gorm.io/gorm"

type Config struct{ Conn gorm.ConnPool }

func New(Config) gorm.Dialector  { return nil }
func Open(string) gorm.Dialector { return nil }
