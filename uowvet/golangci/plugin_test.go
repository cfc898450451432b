package golangci

import (
	"slices"
	"strings"
	"testing"

	"github.com/golangci/plugin-module-register/register"
	"golang.org/x/tools/go/analysis/checker"
	"golang.org/x/tools/go/packages"
)

func load(t *testing.T, settings any) (register.LinterPlugin, error) {
	t.Helper()
	constructor, err := register.GetPlugin("uowvet")
	if err != nil {
		t.Fatal(err)
	}
	return constructor(settings)
}

func TestSettingsSwitchTheChecks(t *testing.T) {
	fixture, err := packages.Load(&packages.Config{Mode: packages.LoadAllSyntax | packages.NeedModule}, "./testdata/app")
	if err != nil || packages.PrintErrors(fixture) > 0 {
		t.Fatalf("loading the fixture: %v", err)
	}
	for _, test := range []struct {
		settings any
		want     []string
	}{
		{map[string]any{"slow": false}, []string{"pool"}},
		{map[string]any{"pool": false, "callback": true}, []string{"slow"}},
		{nil, []string{"pool", "slow"}},
	} {
		p, err := load(t, test.settings)
		if err != nil {
			t.Fatal(err)
		}
		if mode := p.GetLoadMode(); mode != register.LoadModeTypesInfo {
			t.Errorf("load mode %q gives the analyzer no types", mode)
		}
		analyzers, err := p.BuildAnalyzers()
		if err != nil {
			t.Fatal(err)
		}
		graph, err := checker.Analyze(analyzers, fixture, nil)
		if err != nil {
			t.Fatal(err)
		}
		var got []string
		for _, diagnostic := range graph.Roots[0].Diagnostics {
			got = append(got, diagnostic.Category)
		}
		if !slices.Equal(got, test.want) {
			t.Errorf("with %v: reports of %v, want %v", test.settings, got, test.want)
		}
	}
}

func TestWrongSettingsAreRefused(t *testing.T) {
	for want, settings := range map[string]any{
		`unknown setting "slwo": use one of callback, pool, slow`: map[string]any{"slwo": false},
		`setting "slow" is "off": use true or false`:              map[string]any{"slow": "off"},
		`settings must be a map`:                                  []string{"slow"},
	} {
		if _, err := load(t, settings); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("with %v: error %v, want %s", settings, err, want)
		}
	}
}
