package uowvet

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/pguow/pguow/uowvet/internal/trace"
	"github.com/pguow/pguow/uowvet/internal/wiring"
)

const (
	maxNamed = 3 // names in a list
	chainEnd = 6 // calls that are shown at each end of a long chain
)

// describe words a finding: what is wrong, the calls that lead there, the fix, and which transaction is meant.
func describe(finding trace.Finding) (category, message string) {
	category, fault, fix := checkPool, "the pool is used while a transaction is open, which can freeze it",
		"run this on the transaction, or move the call before it begins or after it ends"
	switch finding.Kind {
	case trace.SecondTx:
		fault = "a second transaction is begun while one is open, which can freeze the pool"
		fix = "pass the open transaction down, or move the call before it begins or after it ends"
	case trace.ForeignContext:
		fault = "a call in a unit lacks the callback's context, so it asks the pool for a second connection"
		fix = "pass that context down, or move the call before the unit or into AfterCommit"
	case trace.SlowWork:
		category, fault = checkSlow, "an open transaction holds its connection and locks during "+finding.Work
		fix = "move the call before the transaction begins or after it ends"
	}
	message = fmt.Sprintf("%s: %s; %s (%s)", fault, chain(finding), fix, beginning(finding))
	if len(finding.Others) > 0 {
		var others []string
		for _, step := range finding.Others {
			others = append(others, step.Func.Label+" ("+place(step)+")")
		}
		message += "; the same call also reaches " + some(others)
	}
	return category, message
}

// chain lists the calls below the reported line. Of another module it names only the function that is entered.
func chain(finding trace.Finding) string {
	var calls []string
	foreign := false
	for _, step := range finding.Chain[1:] {
		if !step.Func.Foreign {
			calls = append(calls, step.Func.Label+" ("+place(step)+")")
		} else if !foreign {
			calls = append(calls, step.Func.Label)
		}
		foreign = step.Func.Foreign
	}
	if !foreign {
		calls = append(calls, finding.Last)
	}
	if hidden := len(calls) - 2*chainEnd; hidden > 1 {
		calls = slices.Replace(calls, chainEnd, chainEnd+hidden, fmt.Sprintf("%d more calls", hidden))
	}
	return strings.Join(calls, " -> ")
}

func beginning(finding trace.Finding) string {
	if finding.Param != "" {
		return fmt.Sprintf("the transaction is assumed from the parameter %s of %s", finding.Param, finding.Began.Func.Label)
	}
	return "the transaction began at " + place(finding.Began)
}

func place(step wiring.Step) string {
	return fmt.Sprintf("%s:%d", filepath.Base(step.Func.File), step.At.Line)
}

// some lists the first few of names, and counts the rest.
func some(names []string) string {
	if len(names) <= maxNamed {
		return strings.Join(names, ", ")
	}
	return fmt.Sprintf("%s and %d more", strings.Join(names[:maxNamed], ", "), len(names)-maxNamed)
}
