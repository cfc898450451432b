package main

import (
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"
)

// findings is all that a run of the benchmark measured.
type findings struct {
	outcomes []outcome
	jams     []jamOutcome
	keys     []*keyRun  // few, then many; nil if not run
	waiting  []*waitRun // likewise
}

func (f findings) ofKind(kinds ...kind) []outcome {
	return slices.DeleteFunc(slices.Clone(f.outcomes), func(o outcome) bool { return !slices.Contains(kinds, o.kind) })
}

func (f findings) targetsText() string {
	t := grid{{"Measure", "Where", "Target", "Measured", "Verdict"}}
	for _, v := range f.verdicts() {
		word := "**missed**"
		if v.met {
			word = "met"
		}
		t = append(t, []string{v.measure, v.where, v.target, v.measured, word})
	}
	if len(t) == 1 {
		return "No target compares the contenders that ran.\n"
	}
	return t.String()
}

// lossesText lists each case in which pguow is behind a peer.
func (f findings) lossesText() string {
	t := grid{{"Scenario", "Contender", "Fastest peer", "Throughput against it"}}
	for _, o := range f.ofKind(contest, parts, skew) {
		for _, r := range o.results {
			if best := o.fastestPeer(); best != nil && r.side == ours && r.against(best).median < 1 {
				t = append(t, []string{o.name, r.title, best.title, r.against(best).times()})
			}
		}
	}
	if len(t) == 1 {
		return "In this run no way of using pguow was behind a peer.\n"
	}
	return t.String()
}

func (f findings) figuresText() string {
	var sections []string
	add := func(name string, t grid) { sections = append(sections, fmt.Sprintf("### %s\n\n%v", name, t)) }
	for _, o := range f.jams {
		add(o.name, o.grid())
	}
	for _, o := range f.outcomes {
		add(o.name, o.grid())
	}
	if f.keys != nil {
		t := grid{{"Keys", "ms", "MB allocated"}}
		for _, run := range f.keys {
			t = append(t, []string{fmt.Sprint(len(run.keys)), spreadOf(run.millis).format(0), spreadOf(run.megabytes).format(1)})
		}
		add(keysScenario, t)
	}
	if f.waiting != nil {
		add(waitingScenario, waitingGrid(f.waiting))
	}
	return strings.Join(sections, "\n")
}

func (o outcome) grid() grid {
	header := []string{"Contender", "Commits/s", "p50 ms", "p99 ms", "Failures", "Deadlocks per 1,000 commits"}
	best := o.fastestPeer()
	switch o.kind {
	case contest, parts:
		header = append(header, "Round trips", "Allocations")
	case retries, sustained:
		header = append(header, "Attempts p50", "p99", "max")
	}
	if best != nil {
		header = append(header, "Against fastest peer")
	}
	t := grid{header}
	for _, r := range o.results {
		all := r.pooled()
		line := []string{r.title, r.throughput().format(0), fixed(r.latency(0.5), 2), fixed(r.latency(0.99), 2),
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
			line = append(line, r.against(best).times())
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

func (s spread) format(decimals int) string {
	return fmt.Sprintf("%.[1]*[2]f (%.[1]*[3]f–%.[1]*[4]f)", decimals, s.median, s.low, s.high)
}

func (s spread) times() string { return strings.Replace(s.format(2), " ", "× ", 1) }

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
