package main

import (
	"fmt"
	"go/types"
	"maps"
	"slices"
	"strings"

	"golang.org/x/tools/go/packages"
)

// A module is the types of a module's packages and of all that they import.
type module struct {
	path     string
	packages map[string]*types.Package
}

func load(dir string) (*module, error) {
	const mode = packages.NeedName | packages.NeedModule | packages.NeedTypes | packages.NeedImports | packages.NeedDeps
	roots, err := packages.Load(&packages.Config{Dir: dir, Mode: mode}, "./...")
	if err != nil {
		return nil, fmt.Errorf("loading %s: %w", dir, err)
	}
	if packages.PrintErrors(roots) > 0 || len(roots) == 0 {
		return nil, fmt.Errorf("%s is not a module that builds", dir)
	}
	m := &module{roots[0].Module.Path, map[string]*types.Package{}}
	for pkg := range packages.Postorder(roots) {
		m.packages[pkg.PkgPath] = pkg.Types
	}
	return m, nil
}

// Import makes m a [types.Importer].
func (m *module) Import(path string) (*types.Package, error) {
	if pkg, ok := m.packages[path]; ok {
		return pkg, nil
	}
	return nil, fmt.Errorf("%s no longer depends on it", m.path)
}

// folder returns the place of pkg in the module, if it is the module's.
func (m *module) folder(pkg *types.Package) (folder string, ours bool) {
	return strings.CutPrefix(pkg.Path(), m.path+"/")
}

// public reports whether pkg is meant for users to import.
func (m *module) public(pkg *types.Package) bool {
	folder, ours := m.folder(pkg)
	parts := strings.Split(folder, "/")
	return ours && pkg.Name() != "main" && !slices.Contains(parts, "internal") && parts[0] != "examples" && parts[0] != "tests"
}

func (m *module) exported(object types.Object) bool {
	return object.Exported() && m.public(object.Pkg())
}

// exports returns what users can name, in a fixed order.
func (m *module) exports() (objects []types.Object) {
	for _, path := range slices.Sorted(maps.Keys(m.packages)) {
		scope := m.packages[path].Scope()
		for _, name := range scope.Names() {
			if object := scope.Lookup(name); m.exported(object) {
				objects = append(objects, object)
			}
		}
	}
	return objects
}
