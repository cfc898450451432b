package wire

import "github.com/pguow/pguow/internal/locks"

// Audit follows the transactions on a connection for uowtest.CheckLocks. Outside tests there is none.
type Audit interface {
	// Begins announces a transaction that may write, and returns a setting for it to make.
	Begins() (name, value string)
	// Calls announces a statement of the caller's with the locks that it takes, and returns steps to go just before it.
	Calls(intent locks.Plan) []Step
	// Amend may add steps behind those that lock rows. It may see a step twice.
	Amend([]Step) []Step
	// Awaits says whose answer comes next. That of a Direct step is the caller's to read.
	Awaits(Step)
	// RolledBack follows a return to the savepoint that the step with this SQL has set.
	RolledBack(sql string)
}
