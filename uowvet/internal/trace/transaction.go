package trace

import (
	"cmp"
	"regexp"
	"slices"
	"strings"

	"github.com/pguow/pguow/uowvet/internal/ir"
)

type transaction struct {
	pools  value
	driver ir.Driver
	opener *frame
	// calls has what opener and each of its callers were doing then, by depth.
	calls []*ir.Instr
	param string // the parameter of opener that it was assumed from
	facts *fact  // what was assumed where it began
	// lent is set if a library began it for a callback, so that no line of opener is inside it.
	lent bool
	unit bool // it is pguow's
}

func (r *run) open(opener *frame, pools value, driver ir.Driver) value {
	tx := &transaction{pools: pools, driver: driver, opener: opener, facts: r.state.facts}
	tx.calls = make([]*ir.Instr, opener.depth+1)
	for f := opener; f != nil; f = f.caller {
		tx.calls[f.depth] = f.at
	}
	r.state.open = append(slices.Clip(r.state.open), tx)
	return value{{kind: kindTx, tx: tx}}
}

// began returns the call by which f began tx, or nil if f had no part in that.
func (tx *transaction) began(f *frame) *ir.Instr {
	for caller := tx.opener; caller != nil; caller = caller.caller {
		if caller == f {
			return cmp.Or(tx.calls[f.depth], handedOver)
		}
	}
	return nil
}

// handedOver stands for the call that began a transaction that is assumed from a parameter.
var handedOver = new(ir.Instr)

// begin returns a new transaction on handle, or a savepoint.
func (r *run) begin(callee *ir.Callee, handle value, lent bool) value {
	pools := r.poolsOf(handle, callee.Class)
	r.use(SecondTx, callee, handle, pools)
	if pools == nil {
		inner := r.unwrap(handle)
		switch {
		case len(r.state.open) > 0 && !inner.only(kindConn), callee.Class == ir.Tx, callee.Class == ir.Either && inner.only(kindOutside):
			return value{{kind: kindConn, holds: handle}}
		case inner.has(kindConn):
			pools = inner.flatMap(func(o *object) value { return o.inner })
			if r.carry(inner) {
				return inner
			}
		case callee.Class != ir.Single:
			pools = unknown
		}
	}
	tx := r.open(r.top, pools, callee.Driver)
	tx[0].tx.lent, tx[0].tx.unit = lent, lent && callee.Unit
	if r.own[r.fn.Package] {
		r.begun[tx[0].tx.calls[0]] = true
	}
	return tx
}

// transact runs callbacks between a begin and its end.
func (r *run) transact(callee *ir.Callee, handle, args value) {
	ctx := contextIn(args)
	// Behind the program's own interface may be a manager that keeps the transaction in the context.
	manager := r.program.Declares(callee.Interface)
	if manager && r.carry(ctx) {
		r.callBack([]value{r.functions(args), ctx}, nil)
		return
	}
	tx := r.begin(callee, handle, true)
	if callee.Unit {
		ctx = r.unitContext(ctx)
	}
	if manager {
		ctx = contextAround(ctx.join(tx))
	}
	r.callBack([]value{r.functions(args), ctx}, tx)
	r.end(tx)
}

// end ends the transactions that handle may be, and reports whether there was one.
func (r *run) end(handle value) bool {
	ended := false
	for _, o := range r.unwrap(handle) {
		if o.kind == kindTx && r.state.isOpen(o.tx) {
			r.state.end(o.tx)
			ended = true
		}
		// A commit of who knows what is most likely that of the newest transaction.
		if tx := r.state.innermost(); o.kind == kindUnknown && !ended && tx != nil && !tx.lent {
			r.state.end(tx)
			ended = true
		}
	}
	return ended
}

// unwrap takes handles out of interfaces and variables.
func (r *run) unwrap(v value) value {
	return v.flatMap(func(o *object) value {
		if o.kind == kindBox {
			return r.load(o.inner)
		}
		return r.load(value{o})
	})
}

// poolsOf gives the pools that a statement on handle would take a connection from.
// There are none if handle may be a transaction.
func (r *run) poolsOf(handle value, static ir.Class) value {
	var pools value
	for _, boxed := range handle {
		class := static
		if boxed.kind == kindBox {
			class = boxed.class
		}
		if class != ir.Pool && class != ir.Either {
			if r.carry(value{boxed}) {
				return nil
			}
			continue
		}
		for _, o := range r.unwrap(value{boxed}) {
			switch {
			case class == ir.Pool && o.kind == kindTx:
				pools = pools.join(o.tx.pools)
			case o.kind == kindPool, class == ir.Pool && o.kind != kindZero, o.kind == kindOutside && r.outsideIsPool(o):
				pools = pools.join(value{o})
			case o.kind == kindUnknown, r.carry(value{o}):
				return nil
			}
		}
	}
	return pools
}

// outsideIsPool reports whether an outside handle of either class is to count as a pool.
func (r *run) outsideIsPool(o *object) bool {
	if o.node.HasTx() && r.state.saysInTx(o) {
		return false
	}
	if r.handed {
		return !o.node.HasTx() && (o.node.HasPool() || o.parent != nil && o.parent.name == globals)
	}
	// A parameter may be known to be the caller's transaction always.
	return !o.isParameter() || o.node.HasPool() || o.node.HasEither() || !o.node.HasTx()
}

// use reports a request for a connection, if an open transaction holds one of the same pool.
// An ORM that was given the transaction is taken to use it: it chooses by state that is not followed.
func (r *run) use(kind Kind, callee *ir.Callee, handle, pools value) {
	if r.top.onTx {
		return
	}
	for _, tx := range slices.Backward(r.state.open) {
		sameDriver := tx.driver == callee.Driver || tx.driver == ir.AnyDriver || callee.Driver == ir.AnyDriver
		for _, held := range tx.pools {
			if slices.ContainsFunc(pools, func(pool *object) bool { return samePool(held, pool, sameDriver) }) {
				if tx.unit && r.isAmbient(callee, handle) {
					kind = ForeignContext
				}
				r.report(tx, Finding{Kind: kind, Last: callee.Label})
				return
			}
		}
	}
}

// samePool takes two pools for one, unless they are plainly different.
func samePool(a, b *object, sameDriver bool) bool {
	// A handle that follows the context stands on another's pool, wherever it was made and whatever its driver.
	ambient := a.node.HasAmbient() || b.node.HasAmbient()
	switch {
	case a == b && a.kind != kindUnknown:
		return true
	case a.kind == kindPool && b.kind == kindPool && !ambient, siblings(a, b):
		return false
	}
	if same, known := a.node.SamePool(b.node); known {
		return same
	}
	// A pool that was opened in this trace is none that was there before.
	if !ambient && (a.kind == kindPool && b.isGiven() || b.kind == kindPool && a.isGiven()) {
		return false
	}
	return (sameDriver || ambient) && a.namedAsReplica() == b.namedAsReplica()
}

var replicaName = regexp.MustCompile(`(?i)(replica|standby|secondary|read(er|only)?_?(db|pool))s?(db|pool)?$`)

func isReplicaName(name string) bool {
	// The pattern is slow, and most names have none of its words.
	last := strings.ToLower(name[strings.LastIndexByte(name, '.')+1:])
	return (strings.Contains(last, "re") || strings.Contains(last, "standby") || strings.Contains(last, "secondary")) && replicaName.MatchString(last)
}

// namedAsReplica reports whether a name on the way to o says that it is a replica.
func (o *object) namedAsReplica() bool {
	return o != nil && (o.replica || o.parent.namedAsReplica())
}

// siblings reports whether a and b are reached through different fields, parameters or globals
// that stand side by side with one type, such as primary and replica.
func siblings(a, b *object) bool {
	for x := a; x.parent != nil; x = x.parent {
		for y := b; y.parent != nil; y = y.parent {
			if x.parent == y.parent {
				return x != y && x.typ == y.typ
			}
		}
	}
	return false
}
