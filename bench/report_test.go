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
	if choices := f.choicesText(); !strings.Contains(choices, "**0.49×**") || strings.Count(choices, "**") != 2 {
		t.Errorf("only Exec lost:\n%s", choices)
	}
	if misses := f.missesText(); !strings.Contains(misses, "met 1 of its 4") || !strings.Contains(misses, "7.95×") || strings.Contains(misses, "2.50×") {
		t.Errorf("the misses are:\n%s", misses)
	}
}

func TestAMissIsNotRoundedToItsTarget(t *testing.T) {
	for want, v := range map[string]verdict{
		"just under 0.90×": atLeast("", "", 0.9, spread{median: 0.897}),
		"0.90×":            atLeast("", "", 0.9, spread{median: 0.903}),
		"just over 3.00×":  atMost("", "", 3, spread{median: 3.002}),
	} {
		if v.measured != want {
			t.Errorf("got %q, want %q", v.measured, want)
		}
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

// copyPages returns a folder with the pages that -write fills in.
func copyPages(t *testing.T) string {
	dir := t.TempDir()
	for _, file := range []string{pageFile, tablesFile} {
		original, err := os.ReadFile(filepath.Join("..", "docs", file))
		must(t, err)
		must(t, os.WriteFile(filepath.Join(dir, file), original, 0o644))
	}
	return dir
}

func TestWritingThePagesReplacesOnlyTheFigures(t *testing.T) {
	const first, second = "order/1ms", "order/loopback"
	dir := copyPages(t)
	for _, name := range []string{first, second} {
		must(t, writePages(dir, staged(name, map[string]float64{"queue": 2, "pgx": 1})))
	}
	for file, kept := range map[string]string{pageFile: "## Method", tablesFile: "## Targets", chartFile: withQueue.title} {
		content, err := os.ReadFile(filepath.Join(dir, file))
		must(t, err)
		if text := string(content); strings.Contains(text, scenarioTitles[first]) || !strings.Contains(text, scenarioTitles[second]) || !strings.Contains(text, kept) {
			t.Errorf("%s:\n%s", file, text)
		}
	}
}

// invented has a result, each unlike the others, for everything that a full run measures.
func invented(t *testing.T) findings {
	f, err := blankFindings(newBench(options{repeats: 1}, io.Discard).setup())
	must(t, err)
	n := 0
	for _, r := range f.results() {
		n += 10
		x := float64(n)
		r.cost, r.commits, r.deadlocks = cost{x, x + 1}, n+2, n+3
		r.samples = []sample{{throughput: x + 4, millis: []float64{x + 5}, attempts: []float64{x + 6}, commits: n + 7, failures: n + 8}}
	}
	for _, x := range []float64{1, 10} {
		f.keys = append(f.keys, &keyRun{keys: make([]int64, int(x)), millis: []float64{2 * x}, megabytes: []float64{3 * x}})
		f.waiting = append(f.waiting, &waitRun{int(x), []float64{4 * x}, []float64{5 * x}, []float64{6 * x}})
	}
	return f
}

func TestASavedRunGivesTheSamePages(t *testing.T) {
	f, dir := invented(t), copyPages(t)
	want, err := renderPages(dir, f)
	must(t, err)
	file := filepath.Join(dir, "run.json")
	must(t, save(file, f))
	must(t, run(t.Context(), []string{"-load", file, "-write", dir}, io.Discard, io.Discard))
	for name := range want {
		got, err := os.ReadFile(filepath.Join(dir, name))
		must(t, err)
		if string(got) != want[name] {
			t.Errorf("%s differs:\n%s", name, got)
		}
	}
	if strings.Contains(want[tablesFile], "### \n") {
		t.Error("a scenario has no title")
	}

	f.outcomes = f.outcomes[1:]
	must(t, save(file, f))
	if err := run(t.Context(), []string{"-load", file}, io.Discard, io.Discard); err == nil || !strings.Contains(err.Error(), "has no result for") {
		t.Errorf("a file that lacks a scenario gave %v", err)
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
		"measures nothing": {"-load", "run.json", "-scenarios", "order"},
		"-save:":           {"-save", filepath.Join(unmarked, "absent", "run.json")},
		"distorts":         {"-write", "../docs", "-cpuprofile", "cpu.prof"},
	} {
		if _, err := parseOptions(args, io.Discard); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q gave %v, want %q", args, err, want)
		}
	}
}
