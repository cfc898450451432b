package wiring

import (
	"slices"

	"github.com/pguow/pguow/uowvet/internal/ir"
)

// flow spreads types, functions and pools along assignments and calls.
// A pointer, what it points to and a container's elements share one node.
type flow struct {
	program *Program
	regs    map[*ir.Func][]*Node
	returns map[*ir.Func][][]ir.Reg
	named   map[string]*Node
	origins map[origin]*origin
	// arguments has what is passed for parameters that take the pool or a transaction.
	arguments []*Node
	work      []func()
}

// Reg returns the node of one of fn's registers.
func (p *Program) Reg(fn *ir.Func, reg ir.Reg) *Node { return p.flow.regs[fn][reg] }

// Named returns the node of a field or a global.
func (p *Program) Named(name string) *Node { return p.flow.named[name] }

func newFlow(p *Program, funcs []*ir.Func) *flow {
	f := &flow{
		program: p,
		regs:    map[*ir.Func][]*Node{},
		returns: map[*ir.Func][][]ir.Reg{},
		named:   map[string]*Node{},
		origins: map[origin]*origin{},
	}
	for _, fn := range funcs {
		f.declare(fn)
	}
	for _, fn := range funcs {
		for in := range instrs(fn) {
			f.instr(fn, in)
		}
	}
	f.settle()
	for _, argument := range f.arguments {
		if argument != nil && (len(argument.contents) == 0 || argument.shared && !argument.HasPool()) {
			f.add(argument, content{class: ir.Either}) // it is set out of sight
		}
	}
	f.settle()
	return f
}

func (f *flow) settle() {
	for ; len(f.work) > 0; f.work = f.work[1:] {
		f.work[0]()
	}
}

func (f *flow) place(name string) *Node {
	if f.named[name] == nil {
		f.named[name] = &Node{shared: true}
	}
	return f.named[name]
}

// declare gives each of fn's registers its node.
func (f *flow) declare(fn *ir.Func) {
	regs := make([]*Node, fn.Regs)
	f.regs[fn] = regs
	for _, param := range slices.Concat(fn.Params, fn.Free) {
		if param.Reg >= ir.FirstReg {
			regs[param.Reg] = &Node{}
		}
	}
	for in := range instrs(fn) {
		if in.Op == ir.OpReturn {
			f.returns[fn] = append(f.returns[fn], in.In)
		}
		for i, out := range in.Out {
			switch {
			case regs[out] != nil, in.Op == ir.OpNot, in.Op == ir.OpNonZero, in.Op == ir.OpIsOpened, in.Op == ir.OpNonEmpty:
			case in.Op == ir.OpGlobal, in.Op == ir.OpField && in.Name != ir.Elements && in.Name != ir.GormConn:
				regs[out] = f.place(in.Name)
			case in.Op == ir.OpField, in.Op == ir.OpLoad, in.Op == ir.OpInner, in.Op == ir.OpAssert && i == 0, in.Op == ir.OpCopy && len(in.In) == 1:
				regs[out] = regs[in.In[0]]
			default:
				regs[out] = &Node{}
			}
		}
	}
}

func (f *flow) add(n *Node, c content) {
	if n == nil {
		return
	}
	c.fresh = c.fresh && !n.shared
	if len(n.contents) >= maxContents || slices.Contains(n.contents, c) {
		return
	}
	n.contents = append(n.contents, c)
	f.work = append(f.work, func() {
		for _, e := range n.edges {
			f.cross(e, c)
		}
		for _, watch := range n.watchers {
			watch(c)
		}
	})
}

// cross carries c over an edge. Each call of a helper that opens a pool gives another pool.
func (f *flow) cross(e edge, c content) {
	if c.fresh && c.origin.in == e.callee && e.callee != e.caller {
		c.origin = f.origin(origin{call: e.call, in: e.caller, within: c.origin})
	}
	f.add(e.to, c)
}

func (f *flow) origin(o origin) *origin {
	if f.origins[o] == nil {
		f.origins[o] = &o
	}
	return f.origins[o]
}

func (f *flow) connect(from *Node, e edge) {
	if from == nil || e.to == nil || from == e.to {
		return
	}
	from.edges = append(from.edges, e)
	for _, c := range from.contents {
		f.cross(e, c)
	}
}

// watch calls do once for each thing that reaches n.
func (f *flow) watch(n *Node, do func(content)) {
	if n == nil {
		return
	}
	seen := map[content]bool{}
	once := func(c content) {
		if !seen[c] {
			seen[c] = true
			do(c)
		}
	}
	n.watchers = append(n.watchers, once)
	for _, c := range n.contents {
		once(c)
	}
}

func (f *flow) instr(fn *ir.Func, in *ir.Instr) {
	regs := f.regs[fn]
	switch in.Op {
	case ir.OpBox:
		f.add(regs[in.Out[0]], content{typ: in.Type, class: in.Class, ambient: in.Type == ir.AmbientType})
		if in.Class != ir.NoClass {
			f.connect(regs[in.In[0]], edge{to: regs[in.Out[0]]})
		}
	case ir.OpCopy, ir.OpPhi:
		for _, from := range in.In {
			f.connect(regs[from], edge{to: regs[in.Out[0]]})
		}
	case ir.OpStore, ir.OpStoreStruct:
		f.connect(regs[in.In[1]], edge{to: regs[in.In[0]]})
	case ir.OpClosure:
		if target := f.program.Funcs[in.Name]; target != nil {
			f.add(regs[in.Out[0]], content{fn: target})
			for i, captured := range in.In {
				free := f.regs[target][target.Free[i].Reg]
				f.connect(regs[captured], edge{to: free})
				if target.Literal {
					f.connect(free, edge{to: regs[captured]})
				}
			}
		}
	case ir.OpCall, ir.OpGo, ir.OpDefer:
		f.call(fn, in)
	}
}

func (f *flow) call(fn *ir.Func, in *ir.Instr) {
	regs := f.regs[fn]
	if target := f.program.Funcs[in.Call.Func]; target != nil {
		f.enter(fn, in, target, 0, in.In)
		return
	}
	f.library(fn, in)
	switch {
	case in.Call.Method != "":
		f.watch(regs[in.In[0]], func(c content) {
			if target := f.program.Funcs[f.program.methods[c.typ][in.Call.Method].Callee.Func]; target != nil {
				f.enter(fn, in, target, 1, in.In[1:])
			}
		})
	case in.Call.Func == "":
		f.watch(regs[in.In[0]], func(c content) {
			if c.fn != nil {
				f.enter(fn, in, c.fn, 0, in.In[1:])
			}
		})
	}
}

// enter passes args to target's parameters, from the one at skip, and brings back its results.
func (f *flow) enter(fn *ir.Func, in *ir.Instr, target *ir.Func, skip int, args []ir.Reg) {
	if skip+len(args) != len(target.Params) {
		return
	}
	f.program.Called[target] = true
	for i, arg := range args {
		param := target.Params[skip+i]
		passedOn := slices.ContainsFunc(fn.Params, func(p ir.Param) bool { return p.Reg == arg })
		if param.Class == ir.Either {
			f.arguments = append(f.arguments, f.regs[fn][arg])
		} else if param.Class == ir.Tx && arg != ir.Zero && !passedOn {
			f.add(f.regs[target][param.Reg], content{class: ir.Tx})
		}
		f.connect(f.regs[fn][arg], edge{to: f.regs[target][param.Reg]})
	}
	for _, results := range f.returns[target] {
		for i := range min(len(results), len(in.Out)) {
			f.connect(f.regs[target][results[i]], edge{to: f.regs[fn][in.Out[i]], callee: target, caller: fn, call: in})
		}
	}
}

// library models the calls that make or pass on a handle.
func (f *flow) library(fn *ir.Func, in *ir.Instr) {
	regs := f.regs[fn]
	var result *Node
	if len(in.Out) > 0 && in.Call.Results[0] == ir.ResultHandle {
		result = regs[in.Out[0]]
	}
	switch in.Call.Role {
	case ir.Open:
		f.add(result, content{class: in.Call.Class, origin: f.origin(origin{call: in, in: fn}), fresh: true})
		if in.Call.Class == ir.Either {
			f.add(result, content{class: ir.Pool})
		}
		fallthrough
	case ir.Wrap:
		f.passAmbient(regs, in)
	case ir.Follow:
		f.add(result, content{class: ir.Pool, ambient: true})
		f.watch(regs[in.In[0]], func(c content) {
			if c.ambient = true; c.origin != nil {
				f.add(result, c)
			}
		})
	case ir.Derive, ir.Query:
		f.connect(regs[in.In[in.Call.Handle]], edge{to: result})
		if in.Call.Class == ir.Pool {
			f.add(result, content{class: ir.Pool})
		}
	case ir.Begin, ir.Acquire, ir.BeginFunc:
		f.add(result, content{class: ir.Tx})
		for _, arg := range in.In {
			f.watch(regs[arg], func(c content) {
				if c.fn == nil {
					return
				}
				for _, param := range c.fn.Params {
					if param.Class != ir.NoClass {
						f.add(f.regs[c.fn][param.Reg], content{class: ir.Tx})
					}
				}
			})
		}
	}
}

// passAmbient makes a call's first result follow the context if any of its arguments does.
func (f *flow) passAmbient(regs []*Node, in *ir.Instr) {
	for _, arg := range in.In {
		f.watch(regs[arg], func(c content) {
			if c.ambient && c.typ == "" && len(in.Out) > 0 {
				f.add(regs[in.Out[0]], c)
			}
		})
	}
}
