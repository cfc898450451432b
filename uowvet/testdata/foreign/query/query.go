// Package query is a query builder that keeps its handle in an any, and backs off when a statement fails.
package query

import (
	"database/sql"
	"time"

	"kit.test/props"
)

type Runner interface {
	Exec(string, ...any) (sql.Result, error)
}

type Builder struct{ props props.Map }

func Update(table string) Builder { return Builder{props.With(nil, "table", table)} }

func (b Builder) Where(condition string) Builder {
	return Builder{props.With(b.props, "where", condition)}
}

func (b Builder) RunWith(runner Runner) Builder {
	return Builder{props.With(b.props, "runner", runner)}
}

func (b Builder) Exec() error { return Insist(props.Get(b.props, "runner").(Runner), "UPDATE") }

func Insist(runner Runner, text string) error {
	for {
		if _, err := runner.Exec(text); err == nil {
			return nil
		}
		time.Sleep(time.Millisecond)
	}
}

// Session picks its handle by a number, and numbers are not followed.
type Session struct {
	db    *sql.DB
	tx    *sql.Tx
	depth int
}

func NewSession(db *sql.DB) *Session { return &Session{db: db} }

func (s *Session) Begin() {
	s.tx, _ = s.db.Begin()
	s.depth++
}

func (s *Session) Commit() error { return s.tx.Commit() }

func (s *Session) Save() {
	if s.depth == 0 {
		s.db.Exec("UPDATE")
		return
	}
	s.tx.Exec("UPDATE")
}

// Touch makes the same choice, and its helper never sees the transaction.
func (s *Session) Touch() {
	if s.depth == 0 {
		touch(s.db)
		return
	}
	s.tx.Exec("UPDATE")
}

func touch(db *sql.DB) { db.Exec("UPDATE") }

// Default serves a session that has not begun.
var Default *sql.DB

func (s *Session) Count() {
	if s.depth == 0 {
		Default.Exec("SELECT")
		return
	}
	s.tx.Exec("SELECT")
}

// RunIn replaces the builder's handle with one that is not plainly a handle.
func (b Builder) RunIn(s *Session) Builder {
	return Builder{props.With(b.props, "runner", struct{ *Session }{s})}
}

func (s *Session) Exec(text string, args ...any) (sql.Result, error) { return s.tx.Exec(text, args...) }

// Dialect is no builder, though it too goes through code that is not read.
type Dialect struct{ name string }

type config struct{ dialect *Dialect }

// Version runs on the dialect's own handle, of which nothing is known.
func Version() { props.Of(props.New[config]().dialect).(Runner).Exec("SELECT version()") }
