package app

import (
	"database/sql"
	"time"

	"kit.test/props"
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

func HelperOfASession(db *sql.DB) {
	session := query.NewSession(db)
	session.Begin()
	session.Touch()
	query.NewSession(db).Touch() // want `freeze it: query.Session.Touch; run`
	session.Commit()
}

func SessionFromUnreadCode(db *sql.DB) {
	session := query.NewSession(db)
	session.Begin()
	props.Of(session).(*query.Session).Count()
	query.NewSession(db).Count() // want `freeze it: query.Session.Count; run`
	session.Commit()
}

func HandleReplaced(db *sql.DB) {
	session := query.NewSession(db)
	session.Begin()
	query.Update("a").RunWith(db).RunIn(session).Exec()
	session.Commit()
}

func NoBuilder(db *sql.DB) {
	tx, _ := db.Begin()
	query.Version()
	tx.Commit()
}
