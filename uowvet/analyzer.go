package uowvet

import (
	"bytes"
	"compress/flate"
	"encoding/gob"
	"fmt"
	"go/build"
	"maps"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/tools/go/analysis"

	"github.com/pguow/pguow/uowvet/internal/ir"
	"github.com/pguow/pguow/uowvet/internal/lower"
)

// Analyzer checks one package at a time, following calls into the packages that it imports.
// Its flags pool, slow and callback switch the checks, and unlikely adds less certain reports.
var Analyzer = &analysis.Analyzer{
	Name:      "uowvet",
	Doc:       doc,
	Run:       run,
	FactTypes: []analysis.Fact{new(code)},
}

var (
	enabled        = map[string]*bool{}
	reportUnlikely *bool
)

// The checks, by the name of their flag, which is also the category of their reports.
const (
	checkPool     = "pool"
	checkSlow     = "slow"
	checkCallback = "callback"
)

func init() {
	enabled[checkPool] = Analyzer.Flags.Bool(checkPool, true, "report use of the pool, or a second transaction, in a transaction")
	enabled[checkSlow] = Analyzer.Flags.Bool(checkSlow, true, "report slow outside work in a transaction")
	enabled[checkCallback] = Analyzer.Flags.Bool(checkCallback, true, "report a unit's callback that leaks its Tx, or that a retry cannot repeat")
	reportUnlikely = Analyzer.Flags.Bool("unlikely", false, "also report faults that only a few entries of a large map of implementations have")
}

// code has the lowered form of a package and of all that it imports, since a
// package's facts reach only its direct importers. It is sorted by path.
type code struct{ Packages []packed }

type packed struct {
	Path string
	Data []byte
}

func (*code) AFact() {}

func (*code) String() string { return "code" }

func run(pass *analysis.Pass) (any, error) {
	if len(pass.Files) == 0 || inStandardLibrary(pass) {
		return nil, nil
	}
	all := map[string][]byte{}
	var imports []string
	for _, imported := range pass.Pkg.Imports() {
		imports = append(imports, imported.Path())
		var fact code
		pass.ImportPackageFact(imported, &fact)
		for _, p := range fact.Packages {
			all[p.Path] = p.Data
		}
	}
	own := pass.Module == nil || pass.Module.Version == ""
	if followed(pass.Pkg.Path(), own, imports) {
		lowered := lower.Package(pass.Fset, pass.Pkg, pass.Files, pass.TypesInfo, !own)
		if own {
			if err := checkPass(pass, lowered, all); err != nil {
				return nil, err
			}
		}
		data, err := pack(lowered)
		if err != nil {
			return nil, fmt.Errorf("encoding %s: %w", lowered.Path, err)
		}
		all[lowered.Path] = data
	}
	fact := &code{}
	for _, path := range slices.Sorted(maps.Keys(all)) {
		fact.Packages = append(fact.Packages, packed{path, all[path]})
	}
	if len(all) > 0 {
		pass.ExportPackageFact(fact)
	}
	return nil, nil
}

func checkPass(pass *analysis.Pass, lowered *ir.Package, imported map[string][]byte) error {
	var others []*ir.Package
	for _, path := range slices.Sorted(maps.Keys(imported)) {
		pkg := new(ir.Package)
		if err := gob.NewDecoder(flate.NewReader(bytes.NewReader(imported[path]))).Decode(pkg); err != nil {
			return fmt.Errorf("decoding %s: %w", path, err)
		}
		others = append(others, pkg)
	}
	checked := inspect(pass.Fset, pass.Files, pass.TypesInfo, lowered)
	check([]*subject{checked}, others)
	for _, diagnostic := range checked.diagnostics {
		pass.Report(diagnostic)
	}
	return nil
}

func pack(pkg *ir.Package) ([]byte, error) {
	var data bytes.Buffer
	compressor, err := flate.NewWriter(&data, flate.BestSpeed)
	if err != nil {
		return nil, err
	}
	if err := gob.NewEncoder(compressor).Encode(pkg); err != nil {
		return nil, err
	}
	err = compressor.Close()
	return data.Bytes(), err
}

func inStandardLibrary(pass *analysis.Pass) bool {
	if pass.Module != nil && pass.Module.Path != "" {
		return pass.Module.Path == "std" || pass.Module.Path == "cmd"
	}
	file := pass.Fset.Position(pass.Files[0].Pos()).Filename
	return strings.HasPrefix(file, filepath.Join(build.Default.GOROOT, "src")+string(filepath.Separator))
}
