package uowvet

import (
	"errors"
	"fmt"
	"go/ast"
	"go/parser"
	"go/scanner"
	"go/token"
	"go/types"
	"maps"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"

	"golang.org/x/tools/go/packages"

	"github.com/pguow/pguow/uowvet/internal/ir"
	"github.com/pguow/pguow/uowvet/internal/lower"
)

// loaded is a package of the whole program.
type loaded struct {
	*packages.Package
	root    bool
	done    chan struct{}
	code    *ir.Package // nil if it is not followed
	subject *subject    // nil if it is not being checked
}

// load type-checks the packages that patterns name, and all that they import, in dependency order.
//
// It does so itself, rather than leave it to go/packages, so that nothing is compiled
// and the function bodies of the packages that are not followed are passed over.
func load(config *packages.Config, patterns []string) ([]*loaded, error) {
	config.Mode = packages.NeedName | packages.NeedFiles | packages.NeedCompiledGoFiles | packages.NeedImports |
		packages.NeedDeps | packages.NeedModule | packages.NeedTypesSizes
	roots, err := packages.Load(config, patterns...)
	if err != nil {
		return nil, err
	}
	if len(roots) == 0 {
		return nil, fmt.Errorf("%s matched no packages", strings.Join(patterns, " "))
	}
	var all []*loaded
	byPackage := map[*packages.Package]*loaded{}
	for pkg := range packages.Postorder(roots) {
		byPackage[pkg] = &loaded{Package: pkg, root: slices.Contains(roots, pkg), done: make(chan struct{})}
		all = append(all, byPackage[pkg])
	}
	fset := token.NewFileSet()
	processors := make(chan struct{}, runtime.GOMAXPROCS(0))
	var group sync.WaitGroup
	for _, pkg := range all {
		group.Go(func() {
			defer close(pkg.done)
			pkg.Fset, pkg.IllTyped = fset, len(pkg.Errors) > 0
			for _, imported := range pkg.Imports {
				<-byPackage[imported].done
				pkg.IllTyped = pkg.IllTyped || imported.IllTyped
			}
			if !pkg.IllTyped {
				processors <- struct{}{}
				pkg.read()
				<-processors
			}
		})
	}
	group.Wait()
	return all, nil
}

// own reports whether pkg is the project's: it is being checked, or it is in the main module or the workspace.
func (pkg *loaded) own() bool { return pkg.root || pkg.Module != nil && pkg.Module.Version == "" }

func (pkg *loaded) followed() bool {
	return (pkg.root || pkg.Module != nil) && followed(pkg.PkgPath, pkg.own(), slices.Collect(maps.Keys(pkg.Imports)))
}

// excludedFiles names the package's Go files, other than tests, that build constraints leave out.
func (pkg *loaded) excludedFiles() []string {
	var names []string
	for _, file := range pkg.IgnoredFiles {
		if strings.HasSuffix(file, ".go") && !strings.HasSuffix(file, "_test.go") {
			names = append(names, filepath.Join(filepath.Base(filepath.Dir(file)), filepath.Base(file)))
		}
	}
	return names
}

func (pkg *loaded) read() {
	if pkg.PkgPath == "unsafe" {
		pkg.Types = types.Unsafe
		return
	}
	files := pkg.parse()
	if pkg.IllTyped {
		return
	}
	config := types.Config{Importer: pkg, Sizes: pkg.TypesSizes, IgnoreFuncBodies: !pkg.root && !pkg.followed(), Error: pkg.fail}
	if pkg.Module != nil && pkg.Module.GoVersion != "" {
		config.GoVersion = "go" + pkg.Module.GoVersion
	}
	var info *types.Info
	if pkg.followed() {
		info = &types.Info{
			Types:        map[ast.Expr]types.TypeAndValue{},
			Instances:    map[*ast.Ident]types.Instance{},
			Defs:         map[*ast.Ident]types.Object{},
			Uses:         map[*ast.Ident]types.Object{},
			Implicits:    map[ast.Node]types.Object{},
			Selections:   map[*ast.SelectorExpr]*types.Selection{},
			Scopes:       map[ast.Node]*types.Scope{},
			FileVersions: map[*ast.File]string{},
		}
	}
	pkg.Types, _ = config.Check(pkg.PkgPath, pkg.Fset, files, info) // its errors have gone to fail
	if info != nil && !pkg.IllTyped {
		pkg.code = lower.Package(pkg.Fset, pkg.Types, files, info, !pkg.own())
		if pkg.root {
			pkg.subject = inspect(pkg.Fset, files, info, pkg.code)
		}
	}
}

func (pkg *loaded) parse() []*ast.File {
	var files []*ast.File
	for _, name := range pkg.CompiledGoFiles {
		file, err := parser.ParseFile(pkg.Fset, name, nil, parser.ParseComments|parser.SkipObjectResolution)
		if err != nil {
			pkg.fail(err)
		}
		files = append(files, file)
	}
	return files
}

func (pkg *loaded) fail(err error) {
	pkg.IllTyped = true
	if list, ok := errors.AsType[scanner.ErrorList](err); ok {
		for _, e := range list {
			pkg.fail(e)
		}
		return
	}
	pkg.Errors = append(pkg.Errors, packages.Error{Msg: err.Error()})
}

// Import makes pkg the types.Importer of its own imports.
func (pkg *loaded) Import(path string) (*types.Package, error) {
	if path == "unsafe" {
		return types.Unsafe, nil
	}
	if imported := pkg.Imports[path]; imported != nil {
		return imported.Types, nil
	}
	return nil, fmt.Errorf("the go command did not list %s", path)
}
