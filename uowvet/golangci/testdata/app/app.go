package app

import (
	"database/sql"
	"time"
)

func Transfer(db *sql.DB) {
	tx, _ := db.Begin()
	db.Ping()
	time.Sleep(time.Second)
	tx.Commit()
}
