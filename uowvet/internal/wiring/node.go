package wiring

import (
	"slices"

	"github.com/pguow/pguow/uowvet/internal/ir"
)

// maxContents bounds the work on a place that everything passes through, such as a logger's argument.
const maxContents = 48

// Node is a place that holds values: a register, a global, or one field of all structs of a type.
// A nil Node holds nothing.
type Node struct {
	contents []content
	shared   bool // a field or a global
	edges    []edge
	watchers []func(content)
}

// content is one thing that a place may hold. One of typ, fn and origin is set, or else only class.
type content struct {
	typ    string
	class  ir.Class
	fn     *ir.Func
	origin *origin
	// fresh marks a pool that has been in no field or global, so a function that returns it opened it.
	fresh bool
	// ambient marks a handle that runs in the unit of each call's context.
	ambient bool
}

// origin is a call that opens a pool: a library's, or one of a helper that returns the pool from within.
type origin struct {
	call   *ir.Instr
	in     *ir.Func
	within *origin
}

func (o *origin) includes(other *origin) bool {
	return other != nil && (o == other || o.includes(other.within))
}

type edge struct {
	to *Node
	// For a result: the function that returns it, its caller, and the call.
	callee, caller *ir.Func
	call           *ir.Instr
}

// Unseen reports whether nothing of use is known about what is put in n.
func (n *Node) Unseen() bool {
	return n == nil || len(n.contents) == 0 || len(n.contents) >= maxContents
}

func (n *Node) has(match func(content) bool) bool {
	return !n.Unseen() && slices.ContainsFunc(n.contents, match)
}

// HasPool reports whether a pool is seen to be put in n.
func (n *Node) HasPool() bool {
	return n.has(func(c content) bool { return c.class == ir.Pool })
}

// HasAmbient reports whether uow's Ambient, uowsql's DB or a client built on one is seen to be put in n.
func (n *Node) HasAmbient() bool {
	return n.has(func(c content) bool { return c.ambient })
}

// HasEither reports whether n is given a handle whose type does not say what it is.
func (n *Node) HasEither() bool {
	return n.has(func(c content) bool { return c.class == ir.Either })
}

// HasTx reports whether a transaction or a single connection is seen to be put in n.
func (n *Node) HasTx() bool {
	return n.has(func(c content) bool { return c.class == ir.Tx || c.class == ir.Conn || c.class == ir.Single })
}

// Funcs lists the functions that are put in n.
func (n *Node) Funcs() []*ir.Func {
	if n.Unseen() {
		return nil
	}
	var funcs []*ir.Func
	for _, c := range n.contents {
		if c.fn != nil {
			funcs = append(funcs, c.fn)
		}
	}
	return funcs
}

// SamePool reports whether n and other may hold one pool, and whether it is known where both are opened.
func (n *Node) SamePool(other *Node) (same, known bool) {
	opened := func(c content) bool { return c.origin != nil }
	same = n.has(func(a content) bool {
		return opened(a) && other.has(func(b content) bool {
			return opened(b) && (a.origin.includes(b.origin) || b.origin.includes(a.origin))
		})
	})
	return same, n.has(opened) && other.has(opened)
}
