package main

import (
	"io"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

func TestStatistics(t *testing.T) {
	for _, test := range []struct{ got, want spread }{
		{spreadOf([]float64{9, 1, 4}), spread{4, 1, 9}},
		{spreadOf([]float64{9, 1, 4, 2}), spread{3, 1, 9}},
		{spreadOf([]float64{7}), spread{7, 7, 7}},
		{ratio([]float64{2, 30, 40}, []float64{1, 10, 40}), spread{2, 1, 3}}, // the medians' ratio is 3
	} {
		if test.got != test.want {
			t.Errorf("got %v, want %v", test.got, test.want)
		}
	}
	var values []float64
	for v := 200.0; v > 0; v-- {
		values = append(values, v)
	}
	for q, want := range map[float64]float64{0: 1, 0.5: 100, 0.99: 198, 1: 200} {
		if got := quantile(values, q); got != want {
			t.Errorf("quantile %v is %v, want %v", q, got, want)
		}
	}
}

// staged makes a contest with one round.
func staged(name string, throughputs map[string]float64) findings {
	o := outcome{scenario: scenario{name: name, work: orders()}}
	for _, c := range everyone {
		if throughput, ok := throughputs[c.name]; ok {
			o.results = append(o.results, &result{contender: c, samples: []sample{{throughput: throughput, millis: []float64{1}}}})
		}
	}
	return findings{outcomes: []outcome{o}}
}

func TestVerdictsUseTheFastestPeerAndNotTheLimit(t *testing.T) {
	f := staged("transfer-4/1ms", map[string]float64{"queue": 500, "exec": 99, "apply": 1590, "pgx": 100, "bun": 200, "limit-2": 600})
	var got []string
	for _, v := range f.verdicts() {
		measured, _, _ := strings.Cut(v.measured, " ")
		got = append(got, measured+map[bool]string{true: " met", false: " missed"}[v.met])
	}
	if want := []string{"2.50× met", "7.95× missed", "0.99× missed", "0.83× missed"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
	if losses := f.lossesText(); !strings.Contains(losses, withExec.title) || strings.Contains(losses, withQueue.title) {
		t.Errorf("only Exec lost:\n%s", losses)
	}
}

func TestGORMInAUnitIsHeldAgainstGORM(t *testing.T) {
	for name, met := range map[string]bool{"transfer-10000/loopback": true, "transfer-10000/1ms": false} {
		got := staged(name, map[string]float64{"gorm-unit": 90, "gorm": 100, "pgx": 200}).verdicts()
		if len(got) != 1 || got[0].met != met {
			t.Errorf("%s: got %+v, want one verdict with met=%v", name, got, met)
		}
	}
}

func TestWritingThePageReplacesOnlyTheFigures(t *testing.T) {
	original, err := os.ReadFile(filepath.Join("..", "docs", pageFile))
	must(t, err)
	dir := t.TempDir()
	must(t, os.WriteFile(filepath.Join(dir, pageFile), original, 0o644))
	for _, name := range []string{"first-run", "second-run"} {
		must(t, writePage(dir, staged(name, map[string]float64{"queue": 2, "pgx": 1}), "setup\n"))
	}
	for file, kept := range map[string]string{pageFile: "## Method", chartFile: withQueue.title} {
		content, err := os.ReadFile(filepath.Join(dir, file))
		must(t, err)
		if text := string(content); strings.Contains(text, "first-run") || !strings.Contains(text, "second-run") || !strings.Contains(text, kept) {
			t.Errorf("%s:\n%s", file, text)
		}
	}
}

func TestBadOptionsAreRefusedBeforeAnyRun(t *testing.T) {
	unmarked := t.TempDir()
	must(t, os.WriteFile(filepath.Join(unmarked, pageFile), nil, 0o644))
	for want, args := range map[string][]string{
		"select nothing":   {"-contenders", "nobody"},
		"-scenarios:":      {"-scenarios", "("},
		"above zero":       {"-repeats", "0"},
		"is no flag":       {"order"},
		"takes the folder": {"-write", t.TempDir()},
		"needs the marker": {"-write", unmarked},
		"distorts":         {"-write", "../docs", "-cpuprofile", "cpu.prof"},
	} {
		if _, err := parseOptions(args, io.Discard); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v, want %q", args, err, want)
		}
	}
}
