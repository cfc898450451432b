package lower

import (
	"go/constant"
	"go/types"
	"slices"

	"golang.org/x/tools/go/ssa"

	"github.com/pguow/pguow/uowvet/internal/ir"
	"github.com/pguow/pguow/uowvet/internal/library"
)

// builder lowers one function.
type builder struct {
	*lowerer
	source *ssa.Function
	fn     *ir.Func
	block  *ir.Block
	regs   map[component]ir.Reg
	// prologue defines the globals and functions that the body names.
	prologue []ir.Instr
}

// component is a value, or one part of a tuple.
type component struct {
	value ssa.Value
	index int
}

func (l *lowerer) function(source *ssa.Function) {
	if source == nil || l.seen[source] || len(source.Blocks) == 0 || l.skipped[l.fset.File(source.Pos())] {
		return
	}
	l.seen[source] = true
	fn := &ir.Func{
		Name:      funcName(source),
		Label:     funcLabel(source),
		Package:   l.out.Path,
		File:      l.fset.Position(source.Pos()).Filename,
		Foreign:   l.foreign,
		Literal:   source.Parent() != nil,
		Synthetic: source.Synthetic != "" && source.Parent() == nil,
		Regs:      int(ir.FirstReg),
		Blocks:    make([]ir.Block, len(source.Blocks)),
		Order:     order(source),
	}
	l.out.Funcs = append(l.out.Funcs, fn)
	for result := range source.Signature.Results().Variables() {
		_, basic := result.Type().Underlying().(*types.Basic)
		fn.Fails = isError(result.Type())
		fn.Yields = fn.Yields || !basic && !fn.Fails
	}

	b := &builder{lowerer: l, source: source, fn: fn, regs: map[component]ir.Reg{}}
	for i, param := range source.Params {
		lowered := ir.Param{Reg: b.reg(param), Name: param.Name(), Type: param.Type().String()}
		if i > 0 || source.Signature.Recv() == nil {
			lowered.Class = library.ParamClass(source.Name(), param.Type())
		}
		if structOf(param.Type()) != nil {
			lowered.Struct = typeName(param.Type())
		}
		fn.Params = append(fn.Params, lowered)
	}
	for _, free := range source.FreeVars {
		fn.Free = append(fn.Free, ir.Param{Reg: b.reg(free), Name: free.Name(), Type: free.Type().String()})
	}
	for i, block := range source.Blocks {
		b.block = &fn.Blocks[i]
		b.block.Preds, b.block.Succs = indexes(block.Preds), indexes(block.Succs)
		for _, instr := range block.Instrs {
			if exits(instr) {
				b.block.Succs = nil
				break
			}
			b.instr(instr)
		}
	}
	fn.Blocks[0].Instrs = append(b.prologue, fn.Blocks[0].Instrs...)
	prune(fn)
}

func indexes(blocks []*ssa.BasicBlock) []int {
	list := make([]int, len(blocks))
	for i, block := range blocks {
		list[i] = block.Index
	}
	return list
}

func exits(instr ssa.Instruction) bool {
	call, ok := instr.(*ssa.Call)
	if !ok {
		return false
	}
	fn := calledFunc(&call.Call)
	return fn != nil && library.Exits(fn)
}

func (b *builder) temp() ir.Reg {
	b.fn.Regs++
	return ir.Reg(b.fn.Regs - 1)
}

func (b *builder) part(v ssa.Value, index int) ir.Reg {
	key := component{v, index}
	if _, ok := b.regs[key]; !ok {
		b.regs[key] = b.temp()
	}
	return b.regs[key]
}

func (b *builder) reg(v ssa.Value) ir.Reg {
	if !tracked(v.Type()) {
		return ir.Untracked
	}
	_, defined := b.regs[component{v, 0}]
	switch v := v.(type) {
	case *ssa.Const:
		if v.Value != nil && v.Value.Kind() == constant.Bool && constant.BoolVal(v.Value) {
			return ir.NonZero
		}
		return ir.Zero
	case *ssa.Extract:
		return b.part(v.Tuple, v.Index)
	case *ssa.Global:
		if !defined {
			b.prologue = append(b.prologue, ir.Instr{Op: ir.OpGlobal, Out: []ir.Reg{b.part(v, 0)}, Name: v.String(), Type: v.Type().String()})
		}
	case *ssa.Function:
		closure := b.temp()
		b.closure(closure, v, nil)
		return closure
	}
	return b.part(v, 0)
}

func (b *builder) list(values []ssa.Value) []ir.Reg {
	regs := make([]ir.Reg, len(values))
	for i, v := range values {
		regs[i] = b.reg(v)
	}
	return regs
}

// emit appends an instruction with at most one result, and returns it for its details to be set.
func (b *builder) emit(op ir.Op, out ir.Reg, in ...ir.Reg) *ir.Instr {
	instr := ir.Instr{Op: op, In: in}
	if out != ir.Untracked {
		instr.Out = []ir.Reg{out}
	}
	b.block.Instrs = append(b.block.Instrs, instr)
	return &b.block.Instrs[len(b.block.Instrs)-1]
}

func (b *builder) closure(out ir.Reg, fn *ssa.Function, captured []ssa.Value) {
	if declaration(fn) == nil {
		b.function(fn)
	}
	b.emit(ir.OpClosure, out, b.list(captured)...).Name = funcName(fn)
}

// order lists the blocks for ir.Func.Order.
func order(fn *ssa.Function) []int {
	var sorted []*ssa.BasicBlock
	visited := make([]bool, len(fn.Blocks))
	var visit func(*ssa.BasicBlock)
	visit = func(block *ssa.BasicBlock) {
		if !visited[block.Index] {
			visited[block.Index] = true
			for _, next := range slices.Backward(block.Succs) {
				visit(next)
			}
			sorted = append(sorted, block)
		}
	}
	visit(fn.Blocks[0])
	slices.Reverse(sorted)

	var list []int
	listed := make([]bool, len(fn.Blocks))
	var add func(within map[*ssa.BasicBlock]bool)
	add = func(within map[*ssa.BasicBlock]bool) {
		for _, block := range sorted {
			if listed[block.Index] || within != nil && !within[block] {
				continue
			}
			listed[block.Index] = true
			list = append(list, block.Index)
			if body := loop(block); body != nil {
				add(body)
				list = append(list, block.Index)
			}
		}
	}
	add(nil)
	return list
}

// loop returns the blocks of the loop that head begins, or nil.
func loop(head *ssa.BasicBlock) map[*ssa.BasicBlock]bool {
	var body map[*ssa.BasicBlock]bool
	for work := slices.Clone(head.Preds); len(work) > 0; work = work[1:] {
		if block := work[0]; head.Dominates(block) && !body[block] {
			if body == nil {
				body = map[*ssa.BasicBlock]bool{}
			}
			body[block] = true
			work = append(work, block.Preds...)
		}
	}
	return body
}

// prune drops what no call, branch, result or shared variable depends on.
func prune(fn *ir.Func) {
	live := make([]bool, fn.Regs)
	local := map[ir.Reg]ir.Reg{} // from an address to the new variable that it is in
	for _, block := range fn.Blocks {
		live[block.Cond] = true
		for _, in := range block.Instrs {
			switch {
			case len(in.Out) == 0:
			case in.Op == ir.OpNew:
				local[in.Out[0]] = in.Out[0]
			case in.Op == ir.OpField && local[in.In[0]] != 0:
				local[in.Out[0]] = local[in.In[0]]
			}
		}
	}
	needed := func(in ir.Instr) bool {
		if in.Op == ir.OpStore || in.Op == ir.OpStoreStruct {
			return local[in.In[0]] == 0 || live[local[in.In[0]]]
		}
		return in.Op >= ir.OpCall || slices.ContainsFunc(in.Out, func(r ir.Reg) bool { return live[r] })
	}
	for changed := true; changed; {
		changed = false
		for _, block := range slices.Backward(fn.Blocks) {
			for _, in := range slices.Backward(block.Instrs) {
				if needed(in) {
					for _, r := range in.In {
						changed = changed || !live[r]
						live[r] = true
					}
				}
			}
		}
	}
	for i := range fn.Blocks {
		fn.Blocks[i].Instrs = slices.Clone(slices.DeleteFunc(fn.Blocks[i].Instrs, func(in ir.Instr) bool { return !needed(in) }))
	}
}
