package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"regexp"
	"slices"
	"strings"
	"time"
)

type options struct {
	scenarioPattern, contenderPattern string
	duration                          time.Duration
	repeats                           int
	cpuProfile, allocProfile, docs    string
	save, load                        string

	// What the patterns select.
	scenarios     []scenario
	jams          []jam
	keys, waiting bool
}

func (o options) warmUp() time.Duration { return (o.duration / 6).Round(time.Millisecond) }

func parseOptions(args []string, usage io.Writer) (o options, err error) {
	flags := flag.NewFlagSet("bench", flag.ContinueOnError)
	flags.SetOutput(usage)
	flags.StringVar(&o.scenarioPattern, "scenarios", "", "run the scenarios whose name has a match for this `regexp`")
	flags.StringVar(&o.contenderPattern, "contenders", "", "run the contenders whose name has a match for this `regexp`")
	flags.DurationVar(&o.duration, "duration", 600*time.Millisecond, "the timed part of each run")
	flags.IntVar(&o.repeats, "repeats", 5, "the number of rounds")
	flags.StringVar(&o.cpuProfile, "cpuprofile", "", "write a CPU profile, tagged by contender, to this `file`")
	flags.StringVar(&o.allocProfile, "allocprofile", "", "write a profile of every allocation to this `file`; it spoils the timings")
	flags.StringVar(&o.docs, "write", "", "rewrite the figures of "+pageFile+" and "+tablesFile+", and "+chartFile+", in this `folder`")
	flags.StringVar(&o.save, "save", "", "write the raw results to this `file`, as JSON")
	flags.StringVar(&o.load, "load", "", "measure nothing, and report the results that -save wrote to this `file`")
	flags.Usage = func() {
		fmt.Fprint(usage, "Usage: go run . [flags]\n\n")
		flags.PrintDefaults()
		fmt.Fprintf(usage, "\n%s\n", catalogue())
	}
	if err := flags.Parse(args); err != nil {
		return o, err
	}
	switch {
	case flags.NArg() > 0:
		return o, fmt.Errorf("%q is no flag: select with -scenarios and -contenders", flags.Arg(0))
	case o.duration <= 0 || o.repeats < 1:
		return o, errors.New("-duration and -repeats must be above zero")
	case o.docs != "" && o.cpuProfile+o.allocProfile != "":
		return o, errors.New("a profile distorts the figures: use -write in a run of its own")
	case o.load != "" && o.scenarioPattern+o.contenderPattern+o.cpuProfile+o.allocProfile+o.save != "":
		return o, errors.New("-load measures nothing: use it alone or with -write")
	}
	if err := o.choose(); err != nil {
		return o, err
	}
	return o, o.checkOutputs()
}

// checkOutputs finds now what would otherwise fail after the run.
func (o options) checkOutputs() error {
	if o.docs != "" {
		if _, err := renderPages(o.docs, findings{}); err != nil {
			return err
		}
	}
	if o.save == "" {
		return nil
	}
	file, err := os.OpenFile(o.save, os.O_WRONLY|os.O_CREATE, 0o644) // an earlier run's results stay until there are new ones
	if err != nil {
		return fmt.Errorf("-save: %w", err)
	}
	return file.Close()
}

func (o *options) choose() error {
	wantScenario, err := regexp.Compile(o.scenarioPattern)
	if err != nil {
		return fmt.Errorf("-scenarios: %w", err)
	}
	wantContender, err := regexp.Compile(o.contenderPattern)
	if err != nil {
		return fmt.Errorf("-contenders: %w", err)
	}
	choose := func(s *scenario) bool {
		s.contenders = slices.DeleteFunc(slices.Clone(s.contenders), func(c contender) bool { return !wantContender.MatchString(c.name) })
		return wantScenario.MatchString(s.name) && len(s.contenders) > 0
	}
	for _, j := range jams() {
		if choose(&j.scenario) {
			o.jams = append(o.jams, j)
		}
	}
	for _, s := range scenarios() {
		if choose(&s) {
			o.scenarios = append(o.scenarios, s)
		}
	}
	o.keys, o.waiting = choose(alone(keysScenario)), choose(alone(waitingScenario))
	if len(o.scenarios)+len(o.jams) == 0 && !o.keys && !o.waiting {
		return fmt.Errorf("the patterns select nothing\n%s", catalogue())
	}
	return nil
}

// alone stands for a scenario with a method of its own, in which only pguow runs.
func alone(name string) *scenario { return &scenario{name: name, contenders: []contender{withQueue}} }

func catalogue() string {
	lines := []string{"Scenarios and their contenders:"}
	var all []scenario
	for _, j := range jams() {
		all = append(all, j.scenario)
	}
	for _, s := range append(append(all, scenarios()...), *alone(keysScenario), *alone(waitingScenario)) {
		line := fmt.Sprintf("  %-24s", s.name)
		for _, c := range s.contenders {
			line += " " + c.name
		}
		lines = append(lines, line)
	}
	return strings.Join(lines, "\n")
}
