// Package sql has the shape of the parts of ent's driver that the fixtures use.
package sql

import (
	"database/sql"

	"entgo.io/ent/dialect"
)

type Driver struct{ dialect.Driver }

func OpenDB(string, *sql.DB) *Driver { return nil }
