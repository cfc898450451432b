package main

import (
	"fmt"
	"strings"
)

// notRun fills the cell of a contender that the flags left out.
const notRun = "not run"

// choicesText sets each way to write a unit against the fastest peer, with the losses in bold.
func (f findings) choicesText() string {
	ways := []contender{withExec, withQueue, withApply, withOptimistic, withGORMInUnit}
	t := grid{{"Work"}}
	for _, c := range ways {
		t[0] = append(t[0], c.title)
	}
	for _, o := range f.ofKind(contest) {
		line, best := []string{o.heading()}, o.fastestPeer()
		for _, c := range ways {
			cell := notRun
			if r := o.of(c); r != nil && best != nil {
				got := r.against(best)
				if cell = got.times(); got.median < 1 {
					cell = "**" + cell + "**"
				}
			}
			line = append(line, cell)
		}
		t = append(t, line)
	}
	return t.String()
}

// jamsText gives the share of their own rate that the bystanders keep in each jam.
func (f findings) jamsText() string {
	ways := []contender{withQueue, withApply, withBeginFunc, withAvito}
	t := grid{{"The other requests want"}}
	for _, c := range ways {
		t[0] = append(t[0], c.title)
	}
	for _, o := range f.jams {
		line := []string{o.heading()}
		for _, c := range ways {
			cell := notRun
			if r := o.of(c); r != nil {
				cell = percent(r.beside.against(&r.alone).median)
			}
			line = append(line, cell)
		}
		t = append(t, line)
	}
	return t.String()
}

// missesText counts the targets that were met, and lists each that was not.
func (f findings) missesText() string {
	all, t := f.verdicts(), grid{{"Measure", "Where", "Target", "Measured"}}
	for _, v := range all {
		if !v.met {
			t = append(t, []string{v.measure, v.where, v.target, v.measured})
		}
	}
	var text strings.Builder
	fmt.Fprintf(&text, "pguow met %d of its %d targets.", len(all)-len(t[1:]), len(all))
	if len(t) > 1 {
		fmt.Fprintf(&text, " It missed these:\n\n%v", t)
	}
	return strings.TrimSuffix(text.String(), "\n") + "\n"
}
