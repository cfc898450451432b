package wiring

import (
	"maps"
	"slices"
	"strings"

	"github.com/pguow/pguow/uowvet/internal/ir"
)

// structs knows the places where each struct is made. A field's Node merges them all;
// this tells which contents of its fields go together.
type structs struct {
	made    map[string][]*making // by the struct's name
	changed map[string]bool      // the fields that are set on a struct that was made elsewhere
	fields  map[string]*ir.Instr // an instruction that names the field
	tested  map[*Node]bool       // compared with nil
}

// making is one place where a struct is made. A field that it lacks is zero.
type making struct {
	block  int
	copied bool
	fields map[string][]setting
	parts  map[string]*making // the structs within it
}

// setting is a value that is put in a field.
type setting struct {
	node *Node
	// What is known of the value. A setting under a condition may leave the field zero.
	zero, nonZero bool
}

// Guess is an assumption about a field: whether it is zero and, if not, perhaps what it holds.
type Guess struct {
	NonZero bool
	Type    string
	Func    *ir.Func
}

func owner(field string) string { return field[:max(strings.LastIndexByte(field, '.'), 0)] }

func (p *Program) findStructs(funcs []*ir.Func) {
	p.structs = structs{made: map[string][]*making{}, changed: map[string]bool{}, fields: map[string]*ir.Instr{}, tested: map[*Node]bool{}}
	for _, fn := range funcs {
		p.findMakings(fn)
	}
}

func (p *Program) findMakings(fn *ir.Func) {
	s := &p.structs
	made := make([]*making, fn.Regs)
	defined := make([]*ir.Instr, fn.Regs)
	for _, index := range fn.Order {
		for i := range fn.Blocks[index].Instrs {
			in := &fn.Blocks[index].Instrs[i]
			if len(in.Out) > 0 {
				if defined[in.Out[0]] == in {
					continue // a loop's head comes twice
				}
				defined[in.Out[0]] = in
			}
			switch in.Op {
			case ir.OpNew:
				made[in.Out[0]] = &making{block: index}
				s.made[in.Type] = append(s.made[in.Type], made[in.Out[0]])
			case ir.OpField:
				s.fields[in.Name] = in
				if whole := made[in.In[0]]; whole != nil && in.Name != ir.Elements {
					made[in.Out[0]] = s.part(whole, in)
				}
			case ir.OpNonZero:
				s.tested[p.Reg(fn, in.In[0])] = true
			case ir.OpStore, ir.OpStoreStruct:
				if target := made[in.In[0]]; target != nil && in.Op == ir.OpStoreStruct {
					target.copied = true
				}
				field := defined[in.In[0]]
				if field == nil || field.Op != ir.OpField {
					continue
				}
				whole := made[field.In[0]]
				if whole == nil || whole.copied {
					s.changed[field.Name] = true
					continue
				}
				source := defined[in.In[1]]
				present := in.In[1] == ir.NonZero || source != nil && (source.Op == ir.OpClosure || source.Op == ir.OpBox || source.Op == ir.OpNew)
				if whole.fields == nil {
					whole.fields = map[string][]setting{}
				}
				whole.fields[field.Name] = append(whole.fields[field.Name],
					setting{node: p.Reg(fn, in.In[1]), zero: in.In[1] == ir.Zero, nonZero: present && index == whole.block})
			}
		}
	}
}

// part gives the making of a field of whole, which may be a struct itself.
func (s *structs) part(whole *making, field *ir.Instr) *making {
	if whole.parts[field.Name] == nil {
		if whole.parts == nil {
			whole.parts = map[string]*making{}
		}
		whole.parts[field.Name] = &making{block: whole.block, copied: whole.copied}
		s.made[field.Type] = append(s.made[field.Type], whole.parts[field.Name])
	}
	return whole.parts[field.Name]
}

func (m *making) allows(field string, guess Guess) bool {
	settings := m.fields[field]
	if !guess.NonZero {
		return len(settings) == 0 || slices.ContainsFunc(settings, func(s setting) bool { return !s.nonZero })
	}
	return slices.ContainsFunc(settings, func(s setting) bool {
		named := func(c content) bool { return c.typ != "" || c.fn != nil }
		guessed := func(c content) bool { return c.typ == guess.Type && c.fn == guess.Func }
		return !s.zero && (guess == Guess{NonZero: true} || !s.node.has(named) || s.node.has(guessed))
	})
}

// Exclude reports whether two guesses about fields of one struct are each true of some struct
// that the program makes, but never of the same one.
func (p *Program) Exclude(field string, guess Guess, otherField string, other Guess) bool {
	if owner(field) != owner(otherField) || p.structs.changed[field] || p.structs.changed[otherField] {
		return false
	}
	first, second := false, false
	for _, m := range p.structs.made[owner(field)] {
		a, b := !m.copied && m.allows(field, guess), !m.copied && m.allows(otherField, other)
		if a && b {
			return false
		}
		first, second = first || a, second || b
	}
	return first && second
}

// maxWrapping bounds the structs around a transaction.
const maxWrapping = 3

// TxPath gives the fields that lead from a struct to a transaction that it always has, or nil.
func (p *Program) TxPath(name string) []ir.Field { return p.structs.txPath(p, name, maxWrapping) }

func (s *structs) txPath(p *Program, name string, depth int) []ir.Field {
	var filled []*making
	for _, m := range s.made[name] {
		if len(m.fields) > 0 {
			filled = append(filled, m)
		}
	}
	if depth == 0 || len(filled) == 0 {
		return nil
	}
	for _, field := range slices.Sorted(maps.Keys(filled[0].fields)) {
		lacks := func(m *making) bool { return !m.allows(field, Guess{NonZero: true}) }
		if s.changed[field] || s.tested[p.Named(field)] || slices.ContainsFunc(filled, lacks) {
			continue
		}
		in := s.fields[field]
		path := []ir.Field{{Name: field, Type: in.Type}}
		if in.Class == ir.Tx {
			return path
		}
		inner, pointer := strings.CutPrefix(in.Type, "*")
		if rest := s.txPath(p, inner, depth-1); rest != nil {
			path[0].Struct = !pointer
			return append(path, rest...)
		}
	}
	return nil
}
