package trace

import (
	"hash/maphash"

	"github.com/pguow/pguow/uowvet/internal/ir"
	"github.com/pguow/pguow/uowvet/internal/wiring"
)

// costlySteps is the size of a call that is not traced twice for one line of a transaction.
const costlySteps = 400

// repeat identifies a call that would go as an earlier one did, and add no finding.
type repeat struct {
	fn            *ir.Func
	line, mistake *ir.Instr
	open          int
	inputs        uint64
}

var seed = maphash.MakeSeed()

func (r *run) repeatOf(f *frame, inputs []value) repeat {
	key := repeat{fn: f.fn, open: len(r.state.open)}
	var held value
	if tx := r.state.innermost(); tx != nil {
		site := r.site(tx)
		if key.line, held = site.at, tx.pools; !f.given {
			key.mistake = r.lastGiven(site).at
		}
	}
	for _, input := range inputs {
		key.inputs *= 31
		for _, o := range input {
			key.inputs += maphash.Comparable(seed, look{kind: o.kind, typ: o.typ, node: o.node})
		}
		var bearings bearing
		r.reach(func(o *object) bool {
			switch o.kind {
			case kindClosure, kindTx:
				key.inputs += maphash.Comparable(seed, o.fn)
			case kindUnit:
				key.inputs++
			case kindOutside, kindPool:
				bearings |= o.bearingOn(held)
			}
			return false
		}, input)
		key.inputs += maphash.Comparable(seed, bearings)
	}
	return key
}

// look is what two arguments must share to be taken for the same.
type look struct {
	kind kind
	typ  string
	node *wiring.Node
}

// bearing is a set of what objects say about the pools that are reached through them.
type bearing uint8

const (
	leadsToHeld bearing = 1 << iota
	leadsElsewhere
	leadsToReplica
	leadsAnywhere
)

func (o *object) bearingOn(held value) bearing {
	var b bearing
	for _, pool := range held {
		switch {
		case pool.within(o):
			b |= leadsToHeld
		case o.kind == kindPool, siblings(o, pool):
			b |= leadsElsewhere
		case o.namedAsReplica():
			b |= leadsToReplica
		default:
			b |= leadsAnywhere
		}
	}
	return b
}
