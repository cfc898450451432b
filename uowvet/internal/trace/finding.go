package trace

import (
	"go/token"
	"slices"

	"github.com/pguow/pguow/uowvet/internal/ir"
	"github.com/pguow/pguow/uowvet/internal/library"
	"github.com/pguow/pguow/uowvet/internal/wiring"
)

// Kind is a sort of finding.
type Kind uint8

// The kinds of finding.
const (
	PoolUse Kind = iota
	SecondTx
	ForeignContext // a handle that follows the context is used in a unit, with another
	SlowWork
)

// Finding is one fault of a transaction: a line of it that leads to something that it should not do.
type Finding struct {
	Kind Kind
	Work string // for SlowWork
	// Chain has the calls from that line down to Last.
	Chain []wiring.Step
	Last  string
	// Others has the project's further lines that the same mistake leads to.
	Others []wiring.Step
	// Began is the line that began the transaction, unless it was assumed from Param, a parameter of Began.Func.
	Began wiring.Step
	Param string
	// Unlikely is set if the fault needs one of a few keys of a registry.
	Unlikely bool

	// mistake is the last line of Chain that had the transaction at hand. Each needs a fix of its own.
	mistake wiring.Step
	// conditional is set if the transaction began only on an assumption about what the trace was given.
	conditional bool
}

func (f *Finding) isSlow() bool { return f.Kind == SlowWork }

// lastOwn gives the last of the project's lines in the chain.
func (f *Finding) lastOwn() wiring.Step {
	i := len(f.Chain) - 1
	for f.Chain[i].Func.Foreign {
		i--
	}
	return f.Chain[i]
}

// line identifies a step by its line, where several calls may stand.
type line struct {
	fn     *ir.Func
	number int
}

func lineOf(step wiring.Step) line { return line{step.Func, step.At.Line} }

// maxFaults bounds the reports of one check at one call. Further faults are named in the last.
const maxFaults = 3

// distinct keeps one finding for each fault.
func distinct(findings []Finding) []Finding {
	type key struct {
		at             token.Pos // the calls of a chain such as db.Prepare(…).Exec() all start at one place
		slow, unlikely bool
	}
	// A sleep is often only the back-off of the real work.
	rank := func(f Finding) int {
		if f.Work == library.Sleep {
			return MaxDepth + len(f.Chain)
		}
		return len(f.Chain)
	}
	slices.SortStableFunc(findings, func(a, b Finding) int { return rank(a) - rank(b) })
	var keys []key
	byCall := map[key][]Finding{}
	for _, f := range findings {
		k := key{f.Chain[0].At.Pos(), f.isSlow(), f.Unlikely}
		if byCall[k] == nil {
			keys = append(keys, k)
		}
		byCall[k] = append(byCall[k], f)
	}
	var kept []Finding
	for _, k := range keys {
		kept = append(kept, faults(byCall[k])...)
	}
	return kept
}

// faults keeps the first finding of each fault below one call.
// Two are one fault if they come of the same mistake, or end at the same line.
func faults(findings []Finding) []Finding {
	var kept []Finding
	index := map[line]int{}
	for _, f := range findings {
		last := f.lastOwn()
		i, known := index[lineOf(f.mistake)]
		if !known {
			i, known = index[lineOf(last)]
		}
		if !known {
			if i = min(len(kept), maxFaults-1); i == len(kept) {
				kept = append(kept, f)
			}
		}
		_, named := index[lineOf(last)]
		index[lineOf(f.mistake)], index[lineOf(last)] = i, i
		first := &kept[i]
		sameFunc := func(step wiring.Step) bool { return step.Func == last.Func }
		if !named && !slices.Contains(f.Chain, first.lastOwn()) && !sameFunc(first.lastOwn()) && !slices.ContainsFunc(first.Others, sameFunc) {
			first.Others = append(first.Others, last)
		}
	}
	return kept
}
