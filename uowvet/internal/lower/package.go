// Package lower turns a type-checked package into package ir's form, by way of SSA.
package lower

import (
	"go/ast"
	"go/token"
	"go/types"
	"strings"

	"golang.org/x/tools/go/ssa"

	"github.com/pguow/pguow/uowvet/internal/ir"
	"github.com/pguow/pguow/uowvet/internal/library"
)

type lowerer struct {
	fset    *token.FileSet
	foreign bool
	out     *ir.Package
	seen    map[*ssa.Function]bool
	starts  map[token.Pos]token.Pos // from a call's parenthesis to its first character
	skipped map[*token.File]bool
	callees map[calleeKey]*ir.Callee
	classes map[types.Type]ir.Class
}

// Package lowers pkg, leaving out its tests and what ent generated. A foreign package is of another module.
func Package(fset *token.FileSet, pkg *types.Package, files []*ast.File, info *types.Info, foreign bool) *ir.Package {
	l := &lowerer{
		fset:    fset,
		foreign: foreign,
		out: &ir.Package{
			Path:       pkg.Path(),
			Methods:    map[string]map[string]ir.Method{},
			Interfaces: map[string]map[string][]string{},
		},
		seen:    map[*ssa.Function]bool{},
		starts:  map[token.Pos]token.Pos{},
		skipped: map[*token.File]bool{},
		callees: map[calleeKey]*ir.Callee{},
		classes: map[types.Type]ir.Class{},
	}
	program := ssa.NewProgram(fset, 0)
	for _, imported := range pkg.Imports() {
		program.CreatePackage(imported, nil, nil, true)
	}
	built := program.CreatePackage(pkg, files, info, false)
	built.Build()

	var declared []*ssa.Function
	for _, file := range files {
		if IsTest(fset, file) || library.IsEntClient(pkg) && ast.IsGenerated(file) {
			l.skipped[fset.File(file.Pos())] = true
			continue
		}
		for node := range ast.Preorder(file) {
			switch node := node.(type) {
			case *ast.CallExpr:
				l.starts[node.Lparen] = node.Pos()
			case *ast.FuncDecl:
				if fn, ok := info.Defs[node.Name].(*types.Func); ok && fn.Name() != "_" {
					declared = append(declared, program.FuncValue(fn))
				}
			case *ast.TypeSpec:
				l.methods(info.Defs[node.Name].Type())
			}
		}
	}
	for _, fn := range append(declared, built.Func("init")) {
		l.function(fn)
	}
	return l.out
}

// IsTest reports whether file is a test file.
func IsTest(fset *token.FileSet, file *ast.File) bool {
	return strings.HasSuffix(fset.File(file.Pos()).Name(), "_test.go")
}

// methods records the method set of a declared type.
func (l *lowerer) methods(t types.Type) {
	named, ok := t.(*types.Named)
	if !ok || types.IsInterface(named) {
		return
	}
	table := map[string]ir.Method{}
	for selection := range types.NewMethodSet(types.NewPointer(named)).Methods() {
		fn := selection.Obj().(*types.Func)
		var method ir.Method
		if named.TypeParams().Len() == 0 {
			method.Signature = signature(fn)
		}
		recv := t
		for _, index := range selection.Index()[:len(selection.Index())-1] {
			if library.Opaque(recv) {
				break
			}
			method.Embedded = append(method.Embedded, fieldOf(recv, index))
			recv = structOf(recv).Field(index).Type()
		}
		method.Callee = *l.callee(fn, recv)
		table[fn.Name()] = method
	}
	if len(table) > 0 {
		l.out.Methods[typeName(named)] = table
	}
}

func (l *lowerer) classOf(t types.Type) ir.Class {
	class, ok := l.classes[t]
	if !ok {
		class = library.ClassOf(t)
		l.classes[t] = class
	}
	return class
}

func (l *lowerer) heldClass(t types.Type) ir.Class {
	if class := l.classOf(t); class != ir.Either {
		return class
	}
	return library.HeldClass(t)
}
