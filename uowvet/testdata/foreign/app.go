package app

import (
	"database/sql"
	"time"

	"kit.test/query"
)

func Build(db *sql.DB) {
	tx, _ := db.Begin()
	query.Update("a").RunWith(tx).Where("x").Exec()
	query.Update("a").RunWith(db).Where("x").Exec() // want `freeze it: query.Builder.Exec; run`
	tx.Commit()
}

func BackOff(db *sql.DB) {
	tx, _ := db.Begin()
	query.Insist(tx, "UPDATE a SET n = 1")
	time.Sleep(time.Second) // want `a sleep`
	tx.Commit()
}

func Sessions(db *sql.DB) {
	session := query.NewSession(db)
	session.Begin()
	session.Save()
	query.NewSession(db).Save() // want `freeze it: query.Session.Save; run`
	session.Commit()
}
