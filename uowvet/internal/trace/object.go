package trace

import (
	"slices"
	"strings"

	"github.com/pguow/pguow/uowvet/internal/ir"
	"github.com/pguow/pguow/uowvet/internal/wiring"
)

// value is the set of objects that an expression may be. It is never changed in place.
type value []*object

// maxObjects bounds a value. Beyond it, a value counts as unknown as well.
const maxObjects = 24

type kind uint8

const (
	kindZero    kind = iota // nil or false
	kindNonZero             // true, or an error
	kindUnknown             // anything, the transaction too
	kindOutside             // not made in this trace; stands for an address and for its first content
	kindLocal               // a variable made in this trace, or a part of one
	kindBox                 // an interface's content, with its type
	kindNot                 // the negation of an outside condition
	kindClosure
	kindContext // a context with one more value
	kindUnit    // held by whatever may have the context of a unit's callback in it
	kindPool    // a pool opened in this trace
	kindConn    // a connection taken from pools, or a savepoint
	kindTx
)

var (
	zero    = value{{kind: kindZero}}
	nonZero = value{{kind: kindNonZero}}
	unknown = value{{kind: kindUnknown}}
)

type object struct {
	kind  kind
	typ   string // a field's, parameter's or global's declared type; a box's type; a context's type of key
	class ir.Class
	node  *wiring.Node

	// An address is a field of its parent. Parameters and globals are fields of a scope.
	parent   *object
	name     string
	children map[string]*object
	replica  bool // by its name
	// written is the time of the first write here, or zero.
	written int
	// changed is what code that was not followed may have put in a local variable.
	changed value
	shadow  *object

	// inner is a box's content, a context's value, a connection's pools, or the handle that an unknown object hides.
	inner value
	outer value // a context's parent
	// holds has everything that was ever stored in the object, or captured by it.
	holds []*object

	fn       *ir.Func
	captured []value
	maker    *frame       // made the closure
	made     *ir.Instr    // where
	tx       *transaction // for a closure, the one that was open when it was made

	visit int
}

func (v value) has(k kind) bool {
	return slices.ContainsFunc(v, func(o *object) bool { return o.kind == k })
}

func (v value) only(k kind) bool {
	return len(v) > 0 && !slices.ContainsFunc(v, func(o *object) bool { return o.kind != k })
}

func (v value) join(other value) value {
	if len(v) == 0 {
		return other
	}
	for _, o := range other {
		if len(v) >= maxObjects && o.kind != kindTx {
			o = unknown[0]
		}
		if !slices.Contains(v, o) {
			v = append(slices.Clip(v), o)
		}
	}
	return v
}

func (v value) flatMap(f func(*object) value) value {
	var result value
	for _, o := range v {
		result = result.join(f(o))
	}
	return result
}

func outside(node *wiring.Node) value { return value{{kind: kindOutside, node: node}} }

func (o *object) isAddress() bool { return o.kind == kindOutside || o.kind == kindLocal }

func (o *object) isParameter() bool { return o.parent != nil && o.parent.name == parameters }

// isElement reports whether o stands for many things: it is reached through a slice or a map.
func (o *object) isElement() bool { return o != nil && (o.name == ir.Elements || o.parent.isElement()) }

// isGiven reports whether o is reached from a parameter or a global.
func (o *object) isGiven() bool {
	return o != nil && (o.name == parameters || o.name == globals || o.parent.isGiven())
}

func (o *object) child(name, typ string, node *wiring.Node) *object {
	if o.children[name] == nil {
		if o.children == nil {
			o.children = map[string]*object{}
		}
		o.children[name] = &object{kind: o.kind, parent: o, name: name, typ: typ, node: node, replica: isReplicaName(name)}
	}
	return o.children[name]
}

// field gives the addresses of a field of v.
func (r *run) field(v value, name, typ string) value {
	if v.only(kindZero) {
		return zero
	}
	return v.flatMap(func(o *object) value {
		switch {
		case o.kind == kindZero:
			return nil
		case o.isAddress() && name == ir.Elements:
			return value{o.child(name, typ, o.node)}
		case o.isAddress():
			return value{o.child(name, typ, r.program.Named(name))}
		case name == ir.Elements, o.hides():
			return value{o} // a slice of ent's entities, or a builder's insides
		}
		// Nothing is known of the struct, but the field still tells one pool from another.
		return value{r.scopeOf(name, kindUnknown).child(name, typ, r.program.Named(name))}
	})
}

// scopeOf gives the parent of a global or a field, by its qualified name.
func (r *run) scopeOf(name string, k kind) *object {
	qualifier := name[:strings.LastIndexByte(name, '.')+1]
	if r.scopes[qualifier] == nil {
		r.scopes[qualifier] = &object{kind: k}
	}
	return r.scopes[qualifier]
}

// reach calls visit for each object that can be reached from values, until it returns true.
func (r *run) reach(visit func(*object) bool, values ...value) bool {
	r.visits++
	var walk func(*object) bool
	walk = func(o *object) bool {
		if o.kind <= kindUnknown || o.visit == r.visits {
			return false
		}
		o.visit = r.visits
		r.steps++
		return visit(o) || slices.ContainsFunc(o.holds, walk)
	}
	return slices.ContainsFunc(values, func(v value) bool { return slices.ContainsFunc(v, walk) })
}

// carry reports whether an open transaction can be reached from values.
func (r *run) carry(values ...value) bool {
	return len(r.state.open) > 0 && r.reach(func(o *object) bool { return o.kind == kindTx && r.state.isOpen(o.tx) }, values...)
}

// preferTx keeps, of v's objects, those that lead to an open transaction, if there are any.
func (r *run) preferTx(v value) value {
	if len(v) < 2 || !r.carry(v) {
		return v
	}
	return slices.DeleteFunc(slices.Clone(v), func(o *object) bool { return !r.carry(value{o}) })
}
