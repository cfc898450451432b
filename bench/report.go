package main

import (
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"
)

// findings is all that a run of the benchmark measured.
type findings struct {
	setup    setup
	outcomes []outcome
	jams     []jamOutcome
	keys     []*keyRun  // few, then many; nil if not run
	waiting  []*waitRun // likewise
}

func (f findings) ofKind(kinds ...kind) []outcome {
	return slices.DeleteFunc(slices.Clone(f.outcomes), func(o outcome) bool { return !slices.Contains(kinds, o.kind) })
}

func (f findings) targetsText() string {
	t := grid{{"Measure", "Where", "Target", "Measured", "Range", "Verdict"}}
	for _, v := range f.verdicts() {
		word := "**missed**"
		if v.met {
			word = "met"
		}
		t = append(t, []string{v.measure, v.where, v.target, v.measured, v.span, word})
	}
	if len(t) == 1 {
		return "No target compares the contenders that ran.\n"
	}
	return t.String()
}

func (f findings) figuresText() string {
	var sections []string
	add := func(name string, t grid) {
		sections = append(sections, fmt.Sprintf("### %s\n\nScenario `%s`.\n\n%v", scenarioTitles[name], name, t))
	}
	for _, o := range f.jams {
		add(o.name, o.grid())
	}
	for _, o := range f.outcomes {
		add(o.name, o.grid())
	}
	if f.keys != nil {
		t := grid{{"Keys", "Time, ms", "Range", "MB allocated"}}
		for _, run := range f.keys {
			took := spreadOf(run.millis)
			t = append(t, []string{fmt.Sprint(len(run.keys)), fixed(took.median, 0), took.span(0), fixed(spreadOf(run.megabytes).median, 1)})
		}
		add(keysScenario, t)
	}
	if f.waiting != nil {
		add(waitingScenario, waitingGrid(f.waiting))
	}
	return strings.Join(sections, "\n")
}

func (o outcome) grid() grid {
	header := []string{"Contender", "Commits/s", "Range", "p50 ms", "p99 ms", "Failures", "Deadlocks per 1,000 commits"}
	best := o.fastestPeer()
	switch o.kind {
	case contest, parts:
		header = append(header, "Round trips", "Allocations")
	case retries, sustained:
		header = append(header, "Attempts, p50", "Attempts, p99", "Most attempts")
	}
	if best != nil {
		header = append(header, "Against "+best.title, "Range")
	}
	t := grid{header}
	for _, r := range o.results {
		all := r.pooled()
		line := []string{r.title, fixed(r.throughput().median, 0), r.throughput().span(0), fixed(r.latency(0.5), 2), fixed(r.latency(0.99), 2),
			fmt.Sprint(all.failures), r.deadlockRate()}
		switch o.kind {
		case contest, parts:
			line = append(line, fixed(r.cost.roundTrips, 1), fixed(r.cost.allocations, 0))
		case retries, sustained:
			for _, q := range []float64{0.5, 0.99, 1} {
				line = append(line, fixed(quantile(all.attempts, q), 0))
			}
		}
		if best != nil {
			line = append(line, r.against(best).times(), r.against(best).span(2))
		}
		t = append(t, line)
	}
	return t
}

func (r *result) deadlockRate() string {
	if r.deadlocks == 0 {
		return "0"
	}
	return fixed(1000*float64(r.deadlocks)/float64(r.commits), 2)
}

func fixed(value float64, decimals int) string { return fmt.Sprintf("%.*f", decimals, value) }

func percent(share float64) string { return fixed(100*share, 0) + "%" }

// span is from the lowest round to the highest.
func (s spread) span(decimals int) string {
	return fixed(s.low, decimals) + "–" + fixed(s.high, decimals)
}

func (s spread) times() string { return fixed(s.median, 2) + "×" }

// A grid is a Markdown table, padded to read well in a terminal too. Its first line is the header.
type grid [][]string

func (g grid) String() string {
	widths := make([]int, len(g[0]))
	for _, line := range g {
		for i, cell := range line {
			widths[i] = max(widths[i], utf8.RuneCountInString(cell))
		}
	}
	rule := make([]string, len(widths))
	for i, width := range widths {
		rule[i] = strings.Repeat("-", width)
	}
	var text strings.Builder
	for _, line := range slices.Concat(g[:1], grid{rule}, g[1:]) {
		for i, cell := range line {
			fmt.Fprintf(&text, "| %-*s ", widths[i], cell)
		}
		text.WriteString("|\n")
	}
	return text.String()
}
