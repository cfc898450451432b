package main

import (
	"errors"
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"go/types"
	"slices"

	"golang.org/x/exp/apidiff"
)

// incompatible lists what current has broken of released, which is an earlier result of [flatten].
func incompatible(released string, current *module) (changes []string, err error) {
	before, err := typeCheck(released, current)
	if err != nil {
		return nil, fmt.Errorf("reading the record of the release: %w", err)
	}
	after, err := typeCheck(flatten(current), current)
	if err != nil {
		return nil, fmt.Errorf("flattening the module: %w", err)
	}
	for _, change := range apidiff.Changes(before, after).Changes {
		if !change.Compatible {
			changes = append(changes, change.Message)
		}
	}
	slices.Sort(changes)
	return changes, nil
}

func typeCheck(source string, imports types.Importer) (*types.Package, error) {
	files := token.NewFileSet()
	file, err := parser.ParseFile(files, "", source, 0)
	if err != nil {
		return nil, err
	}
	config := types.Config{Importer: imports, IgnoreFuncBodies: true}
	pkg, err := config.Check("api", files, []*ast.File{file}, nil)
	if err == nil && pkg.Scope().Len() == 0 {
		return nil, errors.New("it exports nothing")
	}
	return pkg, err
}
