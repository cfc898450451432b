package bank

import (
	"cmp"
	"fmt"
	"maps"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/pguow/pguow/internal/testenv/pgtest"
)

func seed(t *testing.T) uint64 {
	seed, err := strconv.ParseUint(cmp.Or(os.Getenv("PGUOW_SEED"), "1"), 10, 64)
	if err != nil {
		t.Fatalf("PGUOW_SEED must be a whole number: %v", err)
	}
	return seed
}

// TestSoak deals 46 faults among 1,000 transfers or more, on each route.
// With PGUOW_SOAK=1 it deals 1,150 among 115,000 or more.
func TestSoak(t *testing.T) {
	t.Parallel()
	pooled := []string{"cache_describe", "exec", "simple_protocol"}
	if pgtest.CurrentPgBouncer() {
		pooled = append(pooled, "cache_statement")
	}
	for name, p := range map[string]plan{
		"direct":    {modes: []string{"cache_statement", "cache_describe", "describe_exec", "exec", "simple_protocol"}},
		"pgbouncer": {modes: pooled, bouncer: true, teller: teller{StrayCancels: !pgtest.CurrentPgBouncer()}},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p.Styles, p.faults = slices.Sorted(maps.Keys(styles)), allFaults
			p.soak(t)
		})
	}
}

func (p plan) soak(t *testing.T) {
	p.Seed, p.decks, p.gap = seed(t), 1, 25
	if os.Getenv("PGUOW_SOAK") == "1" {
		p.decks, p.gap = 25, 100
	}
	history, books, struck := p.run(t)
	t.Logf("seed %d, %d processes\n%s", p.Seed, len(p.modes), summary(history, books, struck))
	for anomaly, cases := range check(history, books) {
		t.Errorf("%s, %d times:\n%s", anomaly, len(cases), strings.Join(cases[:min(len(cases), 5)], "\n"))
	}
	for _, style := range p.Styles { // or books that no one touched would pass
		if !slices.ContainsFunc(history, func(r record) bool { return r.Style == style && r.Answer == committed }) {
			t.Errorf("no transfer in the style %s committed", style)
		}
	}
}

func TestCheckCatchesABlindRetry(t *testing.T) {
	t.Parallel()
	history, books, _ := plan{
		teller: teller{Seed: seed(t), Styles: []string{applyStyle}, BlindRetry: true},
		modes:  []string{"cache_statement", "exec"}, faults: []fault{lostCommitAnswer}, decks: 2, gap: 10,
	}.run(t)
	found := check(history, books)
	if len(found[repeated]) == 0 {
		t.Errorf("the check found no transfer that was %s, only %v", repeated, found)
	}
	if len(found[moneyAppeared]) > 0 {
		t.Error("the sum has changed, though a repeated transfer keeps it")
	}
}

func summary(history []record, b books, struck []fault) string {
	applied := map[transfer]bool{}
	for _, t := range b.ledger {
		applied[t] = true
	}
	counts := map[string]int{"transfers": len(history), "faults": len(struck), "ledger rows": len(b.ledger)}
	for _, f := range struck {
		counts["faults: "+f.name]++
	}
	for _, r := range history {
		counts["transfers: "+string(r.Answer)]++
		if r.Answer == committed && r.Attempt > 1 {
			counts["transfers: nil, after a retry"]++
		}
		if r.Answer == unknown && r.Style == applyStyle {
			counts["transfers: unknown, from Apply"]++
		}
		if r.Answer == unknown && applied[r.Transfer] {
			counts["transfers: unknown, and applied"]++
		}
	}
	var text strings.Builder
	for _, name := range slices.Sorted(maps.Keys(counts)) {
		fmt.Fprintf(&text, "%8d  %s\n", counts[name], name)
	}
	return text.String()
}
