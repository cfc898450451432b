package main

import (
	"io"
	"strings"
	"testing"
	"time"
)

// It checks the scenario's own workings and its audit. No figure decides it.
func TestEachJamRunsToItsEnd(t *testing.T) {
	o, err := parseOptions([]string{"-scenarios", "^jam/", "-contenders", "^(queue|pgx)$", "-repeats", "1", "-duration", "100ms"}, io.Discard)
	must(t, err)
	f, err := newBench(o, io.Discard).measure(t.Context())
	must(t, err)
	if len(f.jams) != len(jams()) {
		t.Fatalf("%d jams ran, want %d", len(f.jams), len(jams()))
	}
	for _, j := range f.jams {
		for _, r := range j.results {
			if all := r.jammed.pooled(); all.commits == 0 || all.failures > 0 {
				t.Errorf("%s, %s: %d contenders committed, and %d failed: %v", j.name, r.name, all.commits, all.failures, all.firstFailure)
			}
		}
	}
	if targets := f.targetsText(); !strings.Contains(targets, "A locked table: "+withQueue.title) {
		t.Errorf("the targets are\n%s", targets)
	}
}

func TestComposersCommitAllPartsOrNone(t *testing.T) {
	b := newBench(options{duration: 100 * time.Millisecond, repeats: 1}, io.Discard)
	defer b.stopServers()
	o, err := b.play(t.Context(), scenario{name: "composed", kind: parts, work: threeParts(), contenders: composers})
	must(t, err) // the audit has passed
	for i, want := range []float64{7, 4, 8, 8, 14} {
		if r := o.results[i]; r.cost.roundTrips != want || r.pooled().failures > 0 {
			t.Errorf("%s took %v round trips, want %v; first failure: %v", r.name, r.cost.roundTrips, want, r.pooled().firstFailure)
		}
	}
}
