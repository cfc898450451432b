// Package wiring links lowered packages into a program, and answers what holds
// regardless of the order of execution: what a field may hold, who implements
// an interface, and which functions may lead to a transaction.
package wiring

import (
	"iter"
	"maps"
	"slices"
	"strings"

	"github.com/pguow/pguow/uowvet/internal/ir"
)

// Program is a set of linked packages.
type Program struct {
	Funcs map[string]*ir.Func
	// Begins has the functions that may begin a transaction, at any depth.
	Begins map[*ir.Func]bool
	// Acts has those that may make any call that is known to matter, or whose target is not fixed.
	Acts map[*ir.Func]bool
	// Called has those of which a call is seen.
	Called map[*ir.Func]bool
	// Uses has, for each function, the instructions that call it by name or make a value of it.
	Uses map[*ir.Func][]Step

	packages     map[string]bool
	methods      map[string]map[string]ir.Method
	interfaces   map[string]map[string][]string
	types        []string
	implementers map[string][]string
	flow         *flow
	structs      structs
}

// Step is an instruction of a function.
type Step struct {
	Func *ir.Func
	At   *ir.Instr
}

// Link joins packages. Those that are missing are taken to do nothing of interest.
func Link(packages []*ir.Package) *Program {
	p := &Program{
		Funcs:        map[string]*ir.Func{},
		Called:       map[*ir.Func]bool{},
		Uses:         map[*ir.Func][]Step{},
		packages:     map[string]bool{},
		methods:      map[string]map[string]ir.Method{},
		interfaces:   map[string]map[string][]string{},
		implementers: map[string][]string{},
	}
	var funcs []*ir.Func
	for _, pkg := range packages {
		p.packages[pkg.Path] = true
		maps.Copy(p.methods, pkg.Methods)
		maps.Copy(p.interfaces, pkg.Interfaces)
		for _, fn := range pkg.Funcs {
			p.Funcs[fn.Name] = fn
		}
		funcs = append(funcs, pkg.Funcs...)
	}
	p.types = slices.Sorted(maps.Keys(p.methods))
	p.flow = newFlow(p, funcs)
	p.summarize(funcs)
	p.findStructs(funcs)
	return p
}

// Method looks up a method of a named type.
func (p *Program) Method(typ, name string) (ir.Method, bool) {
	method, ok := p.methods[typ][name]
	return method, ok
}

// Receivers lists the program's types that an interface call may reach when its receiver is from node.
// If nothing is seen to be put there, as under dependency injection, that is every implementation.
func (p *Program) Receivers(node *Node, call *ir.Callee) []string {
	if !node.has(func(c content) bool { return c.typ != "" }) {
		return p.implementersOf(call.Interface)
	}
	var types []string
	for _, c := range node.contents {
		if c.typ != "" && p.implements(c.typ, call.Interface) {
			types = append(types, c.typ)
		}
	}
	return types
}

// Declares reports whether an interface is the program's own.
// One from elsewhere, such as io.Writer, says too little about what stands behind it.
func (p *Program) Declares(iface string) bool {
	dot := strings.LastIndexByte(iface, '.')
	return strings.HasPrefix(iface, "interface{") || dot >= 0 && p.packages[iface[:dot]]
}

func (p *Program) implementersOf(iface string) []string {
	types, ok := p.implementers[iface]
	if !ok && p.Declares(iface) {
		for _, typ := range p.types {
			if p.implements(typ, iface) {
				types = append(types, typ)
			}
		}
		p.implementers[iface] = types
	}
	return types
}

func (p *Program) implements(typ, iface string) bool {
	methods := p.methods[typ]
	if len(methods) < len(p.interfaces[iface]) {
		return false
	}
	for name, signature := range p.interfaces[iface] {
		method, ok := methods[name]
		if !ok || len(signature) > 0 && len(method.Signature) > 0 && !slices.Equal(signature, method.Signature) {
			return false
		}
	}
	return true
}

func instrs(fn *ir.Func) iter.Seq[*ir.Instr] {
	return func(yield func(*ir.Instr) bool) {
		for _, index := range fn.Order {
			block := &fn.Blocks[index]
			for i := range block.Instrs {
				if !yield(&block.Instrs[i]) {
					return
				}
			}
		}
	}
}

// summarize fills Begins, Acts and Uses.
func (p *Program) summarize(funcs []*ir.Func) {
	callers := map[*ir.Func][]*ir.Func{}
	var begin, act []*ir.Func
	for _, fn := range funcs {
		reaches := func(callee *ir.Callee) {
			if target := p.Funcs[callee.Func]; target != nil {
				callers[target] = append(callers[target], fn)
			} else if callee.Role == ir.Begin || callee.Role == ir.BeginFunc || callee.Role == ir.RunWork {
				begin = append(begin, fn)
			}
			if callee.Role != ir.NoRole || callee.Func == "" {
				act = append(act, fn)
			}
		}
		for in := range instrs(fn) {
			uses := func(callee *ir.Callee) {
				if target := p.Funcs[callee.Func]; target != nil {
					p.Uses[target] = append(p.Uses[target], Step{fn, in})
				}
				reaches(callee)
			}
			switch {
			case in.Op == ir.OpClosure:
				uses(&ir.Callee{Func: in.Name})
			case in.Call == nil:
			case in.Call.Method != "":
				reaches(in.Call)
				for _, typ := range p.Receivers(p.Reg(fn, in.In[0]), in.Call) {
					method := p.methods[typ][in.Call.Method]
					uses(&method.Callee)
				}
			case in.Call.Func == "":
				reaches(in.Call)
				for _, target := range p.Reg(fn, in.In[0]).Funcs() {
					reaches(&ir.Callee{Func: target.Name})
				}
			default:
				uses(in.Call)
			}
		}
	}
	p.Begins, p.Acts = withCallers(begin, callers), withCallers(act, callers)
}

func withCallers(work []*ir.Func, callers map[*ir.Func][]*ir.Func) map[*ir.Func]bool {
	set := map[*ir.Func]bool{}
	for ; len(work) > 0; work = work[1:] {
		if fn := work[0]; !set[fn] {
			set[fn] = true
			work = append(work, callers[fn]...)
		}
	}
	return set
}
