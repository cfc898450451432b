package lower

import (
	"go/constant"
	"go/token"
	"go/types"

	"golang.org/x/tools/go/ssa"

	"github.com/pguow/pguow/uowvet/internal/ir"
	"github.com/pguow/pguow/uowvet/internal/library"
)

// instr lowers one instruction. A register that nothing defines holds an unknown value.
func (b *builder) instr(instr ssa.Instruction) {
	switch v := instr.(type) {
	case *ssa.Alloc, *ssa.MakeMap, *ssa.MakeSlice, *ssa.MakeChan:
		made := v.(ssa.Value)
		b.emit(ir.OpNew, b.reg(made)).Type = typeName(made.Type())
	case *ssa.Phi:
		b.emit(ir.OpPhi, b.reg(v), b.list(v.Edges)...)
	case *ssa.ChangeType:
		b.emit(ir.OpCopy, b.reg(v), b.reg(v.X))
	case *ssa.ChangeInterface:
		b.emit(ir.OpCopy, b.reg(v), b.reg(v.X))
	case *ssa.Slice:
		b.emit(ir.OpCopy, b.reg(v), b.reg(v.X))
	case *ssa.MakeInterface:
		b.box(v)
	case *ssa.TypeAssert:
		b.assert(v)
	case *ssa.MakeClosure:
		b.closure(b.reg(v), v.Fn.(*ssa.Function), v.Bindings)
	case *ssa.FieldAddr:
		b.field(b.reg(v), v.X, v.Field)
	case *ssa.Field:
		address := b.temp()
		b.field(address, v.X, v.Field)
		b.load(b.reg(v), address, v.Type())
	case *ssa.IndexAddr:
		b.emit(ir.OpField, b.reg(v), b.reg(v.X)).Name = ir.Elements
	case *ssa.Index:
		b.load(b.reg(v), b.elements(b.reg(v.X)), v.Type())
	case *ssa.Lookup:
		b.load(b.part(v, 0), b.elements(b.reg(v.X)), first(v.Type()))
	case *ssa.Next:
		b.load(b.part(v, 2), b.elements(b.reg(v.Iter.(*ssa.Range).X)), v.Type().(*types.Tuple).At(2).Type())
	case *ssa.Store:
		b.store(v)
	case *ssa.MapUpdate:
		b.assign(b.elements(b.reg(v.Map)), v.Value)
	case *ssa.UnOp:
		b.unary(v)
	case *ssa.BinOp:
		b.compare(v)
	case *ssa.Select:
		b.wait(v)
	case *ssa.Call:
		b.call(ir.OpCall, v)
	case *ssa.Go:
		b.call(ir.OpGo, v)
	case *ssa.Defer:
		b.call(ir.OpDefer, v)
	case *ssa.RunDefers:
		b.emit(ir.OpRunDefers, ir.Untracked)
	case *ssa.Return:
		b.emit(ir.OpReturn, ir.Untracked, b.list(v.Results)...)
	case *ssa.If:
		b.block.Cond = b.reg(v.Cond)
	}
}

func first(t types.Type) types.Type {
	if tuple, ok := t.(*types.Tuple); ok {
		return tuple.At(0).Type()
	}
	return t
}

func (b *builder) elements(container ir.Reg) ir.Reg {
	address := b.temp()
	b.emit(ir.OpField, address, container).Name = ir.Elements
	return address
}

func (b *builder) field(out ir.Reg, x ssa.Value, index int) {
	fields := structOf(x.Type())
	switch {
	case fields == nil:
	case !library.Opaque(x.Type()):
		field := fieldOf(x.Type(), index)
		in := b.emit(ir.OpField, out, b.reg(x))
		in.Name, in.Type, in.Class = field.Name, field.Type, b.heldClass(fields.Field(index).Type())
	case fields.Field(index).Embedded() || b.classOf(fields.Field(index).Type()) != ir.NoClass:
		b.emit(ir.OpInner, out, b.reg(x))
	}
}

func (b *builder) load(out, address ir.Reg, t types.Type) {
	if byAddress(t) {
		b.emit(ir.OpCopy, out, address)
	} else if tracked(t) {
		b.emit(ir.OpLoad, out, address)
	}
}

func (b *builder) assign(address ir.Reg, v ssa.Value) {
	if byAddress(v.Type()) {
		b.emit(ir.OpStoreStruct, ir.Untracked, address, b.reg(v))
	} else if tracked(v.Type()) {
		b.emit(ir.OpStore, ir.Untracked, address, b.reg(v))
	}
}

func (b *builder) store(v *ssa.Store) {
	field, ok := v.Addr.(*ssa.FieldAddr)
	if !ok || !library.Opaque(field.X.Type()) {
		b.assign(b.reg(v.Addr), v.Val)
		return
	}
	if b.classOf(v.Val.Type()) == ir.NoClass {
		return
	}
	// As in session.Statement.ConnPool = tx: the outermost handle now runs on the value.
	for {
		load, ok := field.X.(*ssa.UnOp)
		if !ok {
			break
		}
		outer, ok := load.X.(*ssa.FieldAddr)
		if !ok || !library.Opaque(outer.X.Type()) {
			break
		}
		field = outer
	}
	b.rebind(field.X, v.Val)
}

// rebind makes handle, and the variable that it came from, stand for to.
func (b *builder) rebind(handle, to ssa.Value) {
	if load, ok := handle.(*ssa.UnOp); ok && load.Op == token.MUL {
		b.assign(b.reg(load.X), to)
	}
	if reg := b.reg(handle); reg >= ir.FirstReg {
		b.emit(ir.OpCopy, reg, b.reg(to))
	}
}

func (b *builder) box(v *ssa.MakeInterface) {
	switch {
	case isError(v.Type()):
		b.emit(ir.OpCopy, b.reg(v), ir.NonZero)
	case isTypeParam(v.X.Type()):
		b.emit(ir.OpCopy, b.reg(v), b.reg(v.X))
	default:
		in := b.emit(ir.OpBox, b.reg(v), b.reg(v.X))
		in.Type, in.Class = typeName(v.X.Type()), b.classOf(v.X.Type())
	}
}

func (b *builder) assert(v *ssa.TypeAssert) {
	in := b.emit(ir.OpAssert, ir.Untracked, b.reg(v.X))
	in.Out, in.Class = []ir.Reg{b.part(v, 0), b.part(v, 1)}, b.testedClass(v.AssertedType)
	if in.Name = typeName(v.AssertedType); !types.IsInterface(v.AssertedType) {
		in.Type = in.Name
	}
}

// testedClass is the class of a type that code asks about, to learn whether there is a transaction.
func (b *builder) testedClass(t types.Type) ir.Class {
	if class := b.classOf(t); class != ir.NoClass || !library.HasField(t, ir.Tx) {
		return class
	}
	return ir.Tx
}

func (b *builder) unary(v *ssa.UnOp) {
	switch v.Op {
	case token.MUL:
		if byAddress(v.Type()) {
			// A copy, since the original may change.
			b.emit(ir.OpNew, b.reg(v)).Type = typeName(v.Type())
			b.emit(ir.OpStoreStruct, ir.Untracked, b.reg(v), b.reg(v.X))
		} else {
			b.load(b.reg(v), b.reg(v.X), v.Type())
		}
	case token.NOT:
		b.emit(ir.OpNot, b.reg(v), b.reg(v.X))
	case token.ARROW:
		b.receive(v.Pos(), isTimer(v.X))
	}
}

// wait lowers a select. One that has only a timer and a context's end to wait for is a sleep.
func (b *builder) wait(v *ssa.Select) {
	timer, other := false, false
	for _, state := range v.States {
		call, _ := state.Chan.(*ssa.Call)
		if isTimer(state.Chan) {
			timer = true
		} else if call == nil || !library.IsContext(call.Call.Value.Type()) {
			other = true
		}
	}
	if v.Blocking && (timer || other) {
		b.receive(v.Pos(), !other)
	}
}

func isTimer(channel ssa.Value) bool {
	t, ok := channel.Type().Underlying().(*types.Chan)
	return ok && t.Dir() == types.RecvOnly && library.Is(t.Elem(), "time", "Time")
}

func (b *builder) receive(pos token.Pos, timer bool) {
	in := b.emit(ir.OpCall, ir.Untracked)
	in.Call = &ir.Callee{Func: "<-", Effect: ir.Effect{Role: ir.Wait}}
	if timer {
		in.Call.Label, in.Call.Effect = "a wait for a timer", ir.Effect{Role: ir.Slow, Work: library.Sleep}
	}
	in.SetPos(b.fset, pos)
}

// compare lowers the comparisons that ask whether something is there: with nil, and of a length with 0 or 1.
func (b *builder) compare(v *ssa.BinOp) {
	x, y := v.X, v.Y
	if _, ok := x.(*ssa.Const); ok && (v.Op == token.EQL || v.Op == token.NEQ) {
		x, y = y, x
	}
	limit, ok := y.(*ssa.Const)
	if !ok || !tracked(v.Type()) {
		return
	}
	present, negate := b.temp(), v.Op == token.EQL
	if length, ok := x.(*ssa.Call); ok && builtin(&length.Call) == "len" && limit.Value != nil {
		whenEmpty := constant.Compare(constant.MakeInt64(0), v.Op, limit.Value)
		if whenEmpty == constant.Compare(constant.MakeInt64(1), v.Op, limit.Value) {
			return
		}
		b.emit(ir.OpNonEmpty, present, b.reg(length.Call.Args[0]))
		negate = whenEmpty
	} else if tracked(x.Type()) && !byAddress(x.Type()) {
		in := b.emit(ir.OpNonZero, present, b.reg(x))
		if in.Class = b.testedClass(x.Type()); (in.Class == ir.Pool || in.Class == ir.Either) && b.setsHere(x) {
			in.Op = ir.OpIsOpened
		}
		negate = negate != (b.reg(limit) == ir.NonZero)
	}
	if negate {
		b.emit(ir.OpNot, b.reg(v), present)
	} else {
		b.emit(ir.OpCopy, b.reg(v), present)
	}
}

// setsHere reports whether v was read from a field or a global that this function also sets.
func (b *builder) setsHere(v ssa.Value) bool {
	load, ok := v.(*ssa.UnOp)
	if !ok || place(load.X) == "" {
		return false
	}
	for _, block := range b.source.Blocks {
		for _, instr := range block.Instrs {
			if store, ok := instr.(*ssa.Store); ok && place(store.Addr) == place(load.X) {
				return true
			}
		}
	}
	return false
}

func place(address ssa.Value) string {
	switch address := address.(type) {
	case *ssa.Global:
		return address.String()
	case *ssa.FieldAddr:
		if structOf(address.X.Type()) != nil {
			return fieldOf(address.X.Type(), address.Field).Name
		}
	}
	return ""
}
