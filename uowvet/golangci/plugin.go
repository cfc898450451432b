// Package golangci registers uowvet as a module plugin of golangci-lint.
//
// Name it in .custom-gcl.yml, and run "golangci-lint custom":
//
//	plugins:
//	  - module: github.com/pguow/pguow
//	    import: github.com/pguow/pguow/uowvet/golangci
//	    version: main
//
// Its settings are the flags of [uowvet.Analyzer], such as "slow: false".
package golangci

import (
	"flag"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/golangci/plugin-module-register/register"
	"golang.org/x/tools/go/analysis"

	"github.com/pguow/pguow/uowvet"
)

func init() { register.Plugin(uowvet.Analyzer.Name, newPlugin) }

// plugin has a value for some of the analyzer's flags.
type plugin map[string]any

func newPlugin(settings any) (register.LinterPlugin, error) {
	var names []string
	uowvet.Analyzer.Flags.VisitAll(func(f *flag.Flag) { names = append(names, f.Name) })
	known := strings.Join(names, ", ")

	p, err := register.DecodeSettings[plugin](settings)
	if err != nil {
		return nil, fmt.Errorf("uowvet: settings must be a map with some of the keys %s: %w", known, err)
	}
	for _, name := range slices.Sorted(maps.Keys(p)) {
		if !slices.Contains(names, name) {
			return nil, fmt.Errorf("uowvet: unknown setting %q: use one of %s", name, known)
		}
		if _, ok := p[name].(bool); !ok {
			return nil, fmt.Errorf("uowvet: setting %q is %#v: use true or false", name, p[name])
		}
	}
	return p, nil
}

// BuildAnalyzers sets every flag, since they are global: one that has no setting gets its default.
func (p plugin) BuildAnalyzers() ([]*analysis.Analyzer, error) {
	var flags []*flag.Flag
	uowvet.Analyzer.Flags.VisitAll(func(f *flag.Flag) { flags = append(flags, f) })
	for _, f := range flags {
		value := f.DefValue
		if setting, ok := p[f.Name]; ok {
			value = fmt.Sprint(setting)
		}
		if err := f.Value.Set(value); err != nil {
			return nil, fmt.Errorf("uowvet: setting %q: %w", f.Name, err)
		}
	}
	return []*analysis.Analyzer{uowvet.Analyzer}, nil
}

func (plugin) GetLoadMode() string { return register.LoadModeTypesInfo }
