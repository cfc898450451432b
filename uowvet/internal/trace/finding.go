package trace

import (
	"go/token"
	"slices"

	"github.com/pguow/pguow/uowvet/internal/ir"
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

	// mistake is the last line of Chain that had the transaction at hand. Each needs a fix of its own.
	mistake wiring.Step
	// conditional is set if the transaction began only on an assumption about what the trace was given.
	conditional bool
}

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

// distinct keeps the shortest chain for each call, mistake and check.
func distinct(findings []Finding) []Finding {
	type key struct {
		at      token.Pos // the calls of a chain such as db.Prepare(…).Exec() all start at one place
		mistake line
		slow    bool
	}
	slices.SortStableFunc(findings, func(a, b Finding) int { return len(a.Chain) - len(b.Chain) })
	var kept []Finding
	index := map[key]int{}
	for _, f := range findings {
		k := key{f.Chain[0].At.Pos(), lineOf(f.mistake), f.Kind == SlowWork}
		i, repeated := index[k]
		if !repeated {
			index[k] = len(kept)
			kept = append(kept, f)
			continue
		}
		first, last := &kept[i], f.lastOwn()
		sameFunc := func(step wiring.Step) bool { return step.Func == last.Func }
		sameCall := slices.Contains(f.Chain, first.lastOwn())
		if !sameCall && !sameFunc(first.lastOwn()) && !slices.ContainsFunc(first.Others, sameFunc) {
			first.Others = append(first.Others, last)
		}
	}
	return kept
}
