package trace

import (
	"slices"

	"github.com/pguow/pguow/uowvet/internal/ir"
)

// state is what is known at one point of a path. The zero state is that of a path that cannot be taken.
type state struct {
	memory      *write
	facts       *fact
	open, ended []*transaction // in the order of their beginning
}

func (s state) live() bool { return s.memory != nil }

func (s state) isOpen(tx *transaction) bool { return slices.Contains(s.open, tx) }

func (s state) innermost() *transaction {
	if len(s.open) == 0 {
		return nil
	}
	return s.open[len(s.open)-1]
}

func (s *state) end(tx *transaction) {
	s.open = slices.DeleteFunc(slices.Clone(s.open), func(t *transaction) bool { return t == tx })
	s.ended = append(slices.Clip(s.ended), tx)
}

// write is the newest entry in a log of stores. Where paths meet it has two predecessors and no address.
type write struct {
	time         int
	before, also *write
	address      *object
	value        value
	whole        bool // value has the addresses of structs that were copied
	weak         bool // what was there may be there still
	reads        map[*object]value
}

// merge joins two paths. A transaction that has ended on either counts as ended.
func (r *run) merge(a, b state) state {
	if !a.live() {
		return b
	}
	if !b.live() {
		return a
	}
	if a.memory != b.memory {
		r.time++
		a.memory = &write{time: r.time, before: a.memory, also: b.memory}
	}
	a.facts = common(a.facts, b.facts)
	a.ended, a.open = union(a.ended, b.ended), union(a.open, b.open)
	for _, tx := range a.open {
		if slices.Contains(a.ended, tx) {
			a.end(tx)
		}
	}
	return a
}

func union(a, b []*transaction) []*transaction {
	for _, tx := range b {
		if !slices.Contains(a, tx) {
			a = append(slices.Clip(a), tx)
		}
	}
	return a
}

func (r *run) store(addresses, v value, whole bool) {
	addresses = slices.DeleteFunc(slices.Clone(addresses), func(o *object) bool { return !o.isAddress() })
	for _, address := range addresses {
		r.time++
		w := &write{time: r.time, before: r.state.memory, address: address, value: v, whole: whole, weak: len(addresses) > 1}
		r.state.memory = w
		if address.written == 0 {
			address.written = r.time
		}
		for owner := address; owner != nil; owner = owner.parent {
			w.weak = w.weak || owner.name == ir.Elements
			for _, o := range v {
				if !o.isPlain() {
					owner.holds = append(owner.holds, o)
				}
			}
		}
	}
}

func (r *run) load(addresses value) value {
	return addresses.flatMap(func(o *object) value { return r.read(r.state.memory, o) })
}

// read gives the content of an address after w. Any other object stands for itself.
func (r *run) read(w *write, address *object) value {
	if !address.isAddress() {
		return value{address}
	}
	oldest, root := 0, address
	for o := address; o != nil; o = o.parent {
		if root = o; o.written != 0 && (oldest == 0 || o.written < oldest) {
			oldest = o.written
		}
	}
	v := r.search(w, address, oldest)
	if root.changed == nil || !v.has(kindZero) && !v.has(kindNonZero) {
		return v
	}
	if root.changed.has(kindUnknown) {
		return v.join(unknown)
	}
	if address.shadow == nil {
		address.shadow = outside(address.node)[0]
	}
	return v.join(value{address.shadow})
}

// search goes back through the log, as far as the oldest write that can matter.
func (r *run) search(w *write, address *object, oldest int) value {
	var found value
	for ; oldest != 0 && w.time >= oldest; w = w.before {
		switch {
		case w.also != nil:
			v, ok := w.reads[address]
			if !ok {
				r.steps++
				v = r.search(w.before, address, oldest).join(r.search(w.also, address, oldest))
				if w.reads == nil {
					w.reads = map[*object]value{}
				}
				w.reads[address] = v
			}
			return found.join(v)
		case w.address == address && !w.whole:
			found = found.join(w.value)
		case w.whole && address.within(w.address):
			source := r.samePart(w.value, w.address, address)
			found = found.join(source.flatMap(func(o *object) value { return r.read(w.before, o) }))
		default:
			continue
		}
		if !w.weak {
			return found
		}
	}
	if address.kind == kindOutside {
		return found.join(value{address})
	}
	return found
}

func (o *object) within(owner *object) bool {
	return o != nil && (o == owner || o.parent.within(owner))
}

// samePart gives what is to v as part is to whole.
func (r *run) samePart(v value, whole, part *object) value {
	if part == whole {
		return v
	}
	return r.field(r.samePart(v, whole, part.parent), part.name, part.typ)
}
