package lockcheck

import (
	"slices"

	"github.com/pguow/pguow/internal/locks"
)

// ledger is the row locks of one transaction, and each wait among them that pguow has not ordered.
// It does not know the lock order. The zero value holds nothing.
type ledger struct {
	rows       map[row]hold
	groups     []*group // in the order in which they were first held
	undo       []func()
	savepoints map[string]int // places in undo

	waits []wait // no rollback undoes one
	known map[waitID]bool
}

// group is the rows of a table that one line has locked.
type group struct {
	at       place
	declared *locks.Table // or else they were locked by changing them:
	table    *relation
	indirect bool
	blind    []*relation // it may hold any row of these
	mode     locks.Mode
	rows     int
	adopted  bool // a declared lock has since taken its one row
}

type hold struct {
	group *group
	mode  locks.Mode
	early int // the statement whose update has locked it, and has yet to show in which mode
}

type lockedRow struct {
	row
	own bool
}

// covers follows a change that needs no further lock, and reports whether c is one.
func (l *ledger) covers(c change, table *relation) bool {
	h, held := l.rows[c.from]
	switch {
	case !held && c.own:
		return true // it was inserted, or moved to another partition
	case !held:
		for _, g := range l.groups {
			if table.within(g.blind) && g.mode > h.mode {
				h = hold{group: g, mode: g.mode}
			}
		}
	case h.early == c.statement && c.verb.needs() == locks.Update:
		h.mode = locks.Update
		l.edit(h.group).mode = locks.Update
	}
	if h.early = 0; h.group != nil {
		l.set(c.from, h)
		l.set(c.to, h)
	}
	return h.mode >= c.verb.needs()
}

// change follows one that covers has turned down. intent is the lock that its statement has announced, if any.
func (l *ledger) change(c change, table *relation, at place, intent *locks.Claim) {
	h, held := l.rows[c.from]
	if !held && intent != nil {
		claim := *intent
		claim.Mode = c.verb.needs()
		l.lock(claim, at, []lockedRow{{row: c.from}}, nil)
		h = l.rows[c.from]
	} else {
		before := l.groups
		g := l.group(group{at: at, table: table, indirect: c.indirect}, c.verb.needs())
		if held {
			l.suspect(tooWeak, g, h.group, h.mode)
		}
		for _, other := range before {
			if !held {
				l.suspect(unheld, g, other, 0)
			}
		}
		l.edit(g).rows++
		h = hold{group: g, mode: c.verb.needs()}
	}
	if !held && c.verb == toBeUpdated {
		h.early = c.statement
	}
	l.set(c.from, h)
	l.set(c.to, h)
}

// lock follows a declared lock. pguow has put it in order with the other declared ones, but knows of no others.
func (l *ledger) lock(claim locks.Claim, at place, rows []lockedRow, blind []*relation) {
	var gained []row
	var adopted []*group
	for _, r := range rows {
		h, held := l.rows[r.row]
		if held && h.group.declared == nil && h.group.rows == 1 {
			adopted = append(adopted, h.group)
		}
		if h.mode < claim.Mode && (held || !r.own) {
			gained = append(gained, r.row)
		}
	}
	if len(gained) > 0 || len(blind) > 0 {
		// With other keys, a lock that was only tried would be waited for.
		mayWait := !claim.NoWait && !(claim.Tried && slices.ContainsFunc(l.groups, func(g *group) bool {
			return g.declared != nil && claim.Table.Precedes(g.declared)
		}))
		g := l.group(group{at: at, declared: claim.Table, blind: blind}, claim.Mode)
		for i, forgotten := range l.groups {
			if forgotten.declared != nil || forgotten.adopted {
				continue
			}
			if mayWait {
				l.suspect(lockAfter, forgotten, g, 0)
			}
			for _, later := range l.groups[i:] {
				if claim.Tried && later.declared != nil && !slices.Contains(adopted, forgotten) {
					l.suspect(afterRestart, forgotten, later, 0)
				}
			}
		}
		l.edit(g).rows += len(gained)
		for _, r := range gained {
			l.set(r, hold{group: g, mode: claim.Mode})
		}
	}
	for _, g := range adopted {
		l.edit(g).adopted = true
	}
}

// group returns the one that is like, in at least that mode.
func (l *ledger) group(like group, mode locks.Mode) *group {
	i := slices.IndexFunc(l.groups, func(g *group) bool { return g.declared == like.declared && g.table == like.table && g.at == like.at })
	if i < 0 {
		i = len(l.groups)
		l.groups = append(l.groups, &like)
		l.onRollBack(func() { l.groups = l.groups[:i] })
	}
	g := l.edit(l.groups[i])
	g.mode, g.adopted = max(g.mode, mode), false
	return g
}

// edit returns g, and has a rollback restore it. One that holds no row yet leaves the ledger then, and its waits need it as it was.
func (l *ledger) edit(g *group) *group {
	if mode, rows, adopted := g.mode, g.rows, g.adopted; rows > 0 {
		l.onRollBack(func() { g.mode, g.rows, g.adopted = mode, rows, adopted })
	}
	return g
}

func (l *ledger) set(r row, h hold) {
	before, held := l.rows[r]
	if before == h {
		return
	}
	if l.rows == nil {
		l.rows = map[row]hold{}
	}
	l.rows[r] = h
	l.onRollBack(func() {
		if l.rows[r] = before; !held {
			delete(l.rows, r)
		}
	})
}

func (l *ledger) onRollBack(undo func()) {
	if l.savepoints != nil {
		l.undo = append(l.undo, undo)
	}
}

func (l *ledger) savepoint(name string) {
	if l.savepoints == nil {
		l.savepoints = map[string]int{}
	}
	l.savepoints[name] = len(l.undo)
}

func (l *ledger) rollBack(name string) {
	for len(l.undo) > l.savepoints[name] {
		last := len(l.undo) - 1
		l.undo[last]()
		l.undo = l.undo[:last]
	}
}

func (l *ledger) suspect(how flaw, change, other *group, had locks.Mode) {
	id := waitID{how, change, other}
	if l.known[id] {
		return
	}
	if l.known == nil {
		l.known = map[waitID]bool{}
	}
	l.known[id] = true
	w := wait{waitID: id, had: had}
	for _, g := range l.groups {
		if g.rows > 0 || g.blind != nil {
			w.held = append(w.held, *g)
		}
	}
	l.waits = append(l.waits, w)
}
