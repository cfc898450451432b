package explore

import (
	"hash/maphash"
	"maps"
)

// digest stands for a value or a history. Equal digests mean equal futures.
type digest uint64

var digestSeed = maphash.MakeSeed()

func (d digest) and(other digest) digest {
	return digest(maphash.Comparable(digestSeed, [2]digest{d, other}))
}

func (d digest) andText(text string) digest { return d.and(digest(maphash.String(digestSeed, text))) }

// state is all that decides what can happen after some steps. It is never changed.
type state struct {
	actors    []local
	tables    contents // as committed
	sequences contents
}

// contents has a digest for each relation's name.
type contents struct {
	of  map[string]digest
	sum digest
}

func (c contents) with(changes map[string]digest) contents {
	if len(changes) == 0 {
		return c
	}
	next := contents{of: make(map[string]digest, len(c.of)), sum: c.sum}
	maps.Copy(next.of, c.of)
	for name, d := range changes {
		next.sum += d.andText(name) - next.of[name].andText(name)
		next.of[name] = d
	}
	return next
}

// among sums up some of the relations.
func (c contents) among(names nameSet) (sum digest) {
	for name := range names {
		if d, ok := c.of[name]; ok {
			sum += d.andText(name)
		}
	}
	return sum
}

// local is one actor's share of a state.
//
// Uncommitted writes and locks cannot be read, so in a transaction the id stands for
// the very steps that it took. Afterwards its writes are in the tables, and only past counts.
type local struct {
	id       digest
	past     digest // the answers that it has had, and what its sessions keep
	blockers actorSet
	ended    bool
	lingers  bool  // its sessions may hold locks between transactions
	hold     *hold // nil if it can block nobody

	open    bool // in a transaction, or in a statement that waits
	level   isolation
	tangled bool   // serializable, and another such transaction has ended meanwhile: any step may now doom one
	ticks   int    // how often it has read, or could have read, the clock
	began   digest // everybody's ticks when its transaction began
}

// hold is the locks that an actor has after one step of a transaction.
type hold struct {
	id      digest
	earlier *hold // the step before
	freed   bool  // some of the earlier locks may be gone
	step    *footprint
	all     *footprint // of the transaction so far
}

// watches reports whether the actor has a snapshot that lasts, and so can tell
// a row that was written from one that only has the same values.
func (l local) watches() bool { return l.open && (l.level > readCommitted || l.blockers != 0) }

func (l local) serializable() bool { return l.open && l.level == serializable }

func (s state) key() digest {
	key := s.tables.sum.and(s.sequences.sum)
	for _, l := range s.actors {
		key = key.and(l.id).and(l.began)
	}
	return key
}

// clock places this moment among the starts of all transactions.
func (s state) clock() (d digest) {
	for _, l := range s.actors {
		d = d.and(digest(l.ticks))
	}
	return d
}

func (s state) those(match func(local) bool) (set actorSet) {
	for i, l := range s.actors {
		if match(l) {
			set = set.with(i)
		}
	}
	return set
}

func (s state) ready() actorSet {
	return s.those(func(l local) bool { return !l.ended && l.blockers == 0 })
}
