package lockcheck

import (
	"cmp"

	"github.com/pguow/pguow/internal/locks"
)

// flaw is a way in which a change without its lock can lead to a wait that nobody has ordered.
type flaw int

const (
	unheld       flaw = iota // the change waits while the other rows are held
	tooWeak                  // the change waits for more than the other lock gave
	lockAfter                // the other lock waits while the changed row is held
	afterRestart             // a restart would take the other lock before the change
)

type waitID struct {
	flaw          flaw
	change, other *group
}

// wait is one that could close a circle, unless the lock order allows it.
type wait struct {
	waitID
	unit string
	had  locks.Mode // of tooWeak
	held []group    // at the time
}

// order is the lock order as far as units have shown it: a table's rank is known only from its declaration.
type order map[[2]string]*locks.Table

// learn reports whether the declaration is news, and so may move a table.
func (o order) learn(t *locks.Table) bool {
	name := [2]string{t.Schema(), t.Name()}
	if known := o[name]; known != nil && known.Rank() == t.Rank() {
		return false
	}
	o[name] = t
	return true
}

// of returns the declaration of r's table. If there is none, it has that table's name and no columns.
func (o order) of(r *relation) *locks.Table {
	var found *locks.Table
	for each := r; each != nil; each = each.parent {
		found = cmp.Or(o[[2]string{each.schema, each.name}], o[[2]string{"", each.name}], found)
	}
	return cmp.Or(found, r.root().byName())
}

func (o order) place(g *group) *locks.Table {
	if g.declared != nil {
		return g.declared
	}
	return o.of(g.table)
}

func (o order) forbids(w wait) bool {
	first, second := o.place(w.other), o.place(w.change)
	if w.flaw == lockAfter {
		first, second = second, first
	}
	return w.flaw == tooWeak || !first.Precedes(second)
}
