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
