package lower

import (
	"go/ast"
	"go/token"
	"go/types"
	"slices"

	"golang.org/x/tools/go/ssa"

	"github.com/pguow/pguow/uowvet/internal/ir"
	"github.com/pguow/pguow/uowvet/internal/library"
)

func builtin(call *ssa.CallCommon) string {
	if fn, ok := call.Value.(*ssa.Builtin); ok {
		return fn.Name()
	}
	return ""
}

// calledFunc returns the declared function or interface method that call names, or nil.
func calledFunc(call *ssa.CallCommon) *types.Func {
	if fn, ok := call.Value.(*ssa.Function); ok {
		return declaration(fn)
	}
	return call.Method
}

func (b *builder) call(op ir.Op, instr ssa.CallInstruction) {
	call, value := instr.Common(), instr.Value()
	if builtin(call) != "" {
		switch {
		case value == nil:
		case builtin(call) == "append":
			b.emit(ir.OpCopy, b.reg(value), b.list(call.Args)...)
		case builtin(call) == "recover":
			b.emit(ir.OpCopy, b.reg(value), ir.Zero)
		}
		return
	}
	var callee *ir.Callee
	args := append([]ssa.Value{call.Value}, call.Args...)
	switch fn := calledFunc(call); {
	case fn == nil:
		callee = &ir.Callee{Results: results(call.Signature()), Keeps: !isRangeOverFunc(call)}
	case call.IsInvoke():
		callee = b.callee(fn, call.Value.Type())
	default:
		callee, args = b.callee(fn, receiver(fn)), call.Args
		if callee.Inherits { // fn is the generic declaration, so only the argument has the instance
			callee = b.callee(fn, args[0].Type())
		}
		if callee.Role == ir.NoRole && library.Inert(fn) {
			return
		}
	}
	in := b.emit(op, ir.Untracked, b.list(args)...)
	in.Call, in.Hides = callee, slices.IndexFunc(args, b.hidesHandle)+1
	in.SetPos(b.fset, b.position(call))
	for i := 0; value != nil && i < len(callee.Results); i++ {
		in.Out = append(in.Out, b.part(value, i))
	}
	if callee.Role == ir.Rebind {
		b.rebind(args[0], args[1])
	}
}

// hidesHandle reports whether v is a handle that has been made an any.
func (b *builder) hidesHandle(v ssa.Value) bool {
	methods, ok := v.Type().Underlying().(*types.Interface)
	if !ok || !methods.Empty() {
		return false
	}
	switch v := v.(type) {
	case *ssa.MakeInterface:
		return b.classOf(v.X.Type()) != ir.NoClass
	case *ssa.ChangeInterface:
		return b.classOf(v.X.Type()) != ir.NoClass
	}
	return false
}

// isRangeOverFunc reports whether call hands a loop's body to an iterator.
func isRangeOverFunc(call *ssa.CallCommon) bool {
	if len(call.Args) != 1 {
		return false
	}
	body, ok := call.Args[0].(*ssa.MakeClosure)
	if ok {
		_, ok = body.Fn.(*ssa.Function).Syntax().(*ast.RangeStmt)
	}
	return ok
}

func (b *builder) position(call *ssa.CallCommon) token.Pos {
	if start, ok := b.starts[call.Pos()]; ok {
		return start
	}
	if call.Pos().IsValid() {
		return call.Pos()
	}
	return b.source.Pos()
}
