package uowvet

import "testing"

func TestBuilderAndBackOffOfAnotherModule(t *testing.T) {
	t.Setenv("GOWORK", "off")
	t.Chdir("testdata/foreign")
	compare(t, reportsOf(t, "."), "want")
}

func TestWrapperInAnotherModule(t *testing.T) {
	module(t, map[string]string{
		"go.mod":     "module app\n\ngo 1.26\n\nrequire kit.test/db v1.0.0\n\nreplace kit.test/db => ./kit\n",
		"kit/go.mod": "module kit.test/db\n\ngo 1.26\n",
		"kit/db.go": frozen + `
type DB struct{ pool *sql.DB }

func (db *DB) Ping() { db.pool.Ping() }

func (db *DB) Atomically(fn func()) {
	tx, _ := db.pool.Begin()
	fn()
	tx.Commit()
}`,
		"a.go": `package app

import kit "kit.test/db"

func F(db *kit.DB) {
	kit.F(nil)
	db.Atomically(func() {
		db.Ping() // want ` + "`freeze it: app.DB.Ping; run`" + `
	})
}`,
	})
	compare(t, reportsOf(t, "."), "want")
}

func TestRiverInsertOutsideTheTransaction(t *testing.T) {
	module(t, map[string]string{
		"go.mod":       "module app\n\ngo 1.26\n\nrequire github.com/riverqueue/river v0.1.0\n\nreplace github.com/riverqueue/river => ./river\n",
		"river/go.mod": "module github.com/riverqueue/river\n\ngo 1.26\n",
		"river/a.go":   "package river\n\ntype Client[TTx any] struct{}\n\nfunc (*Client[TTx]) Insert() {}\n\nfunc (*Client[TTx]) InsertTx(TTx) {}\n",
		"a.go": `package app

import (
	"database/sql"

	"github.com/riverqueue/river"
)

func F(db *sql.DB, jobs *river.Client[*sql.Tx]) {
	tx, _ := db.Begin()
	jobs.InsertTx(tx)
	jobs.Insert() // want ` + "`river.Client.Insert`" + `
	tx.Commit()
}`,
	})
	compare(t, reportsOf(t, "."), "want")
}
