// Bench runs pguow beside other ways to write a transaction, on a throwaway PostgreSQL, and
// judges its speed targets. The method is in docs/performance.md; -h lists the flags.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/signal"
	"runtime"
	"runtime/pprof"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	err := run(ctx, os.Args[1:], os.Stdout, os.Stderr)
	stop()
	if err != nil && !errors.Is(err, flag.ErrHelp) {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

// run prints the report to out and its progress to log. A missed target is no error; a broken invariant is.
func run(ctx context.Context, args []string, out, log io.Writer) error {
	o, err := parseOptions(args, log)
	if err != nil {
		return err
	}
	f, err := findingsFor(ctx, o, log)
	if err != nil {
		fmt.Fprint(out, f.figuresText()) // the scenarios that were finished
		return err
	}
	fmt.Fprintf(out, "%s\n%s\n### Targets\n\n%s", f.setup, f.figuresText(), f.targetsText())
	if o.save != "" {
		err = save(o.save, f)
	}
	if o.docs != "" {
		err = errors.Join(err, writePages(o.docs, f))
	}
	return err
}

// findingsFor measures, unless the options name the file of an earlier run.
func findingsFor(ctx context.Context, o options, log io.Writer) (findings, error) {
	if o.load != "" {
		f, err := restore(o.load)
		if err != nil {
			return findings{}, err
		}
		return f, nil
	}
	finishProfiles, err := startProfiles(o)
	if err != nil {
		return findings{}, err
	}
	b := newBench(o, log)
	f, err := b.measure(ctx)
	f.setup = b.setup()
	return f, errors.Join(err, finishProfiles())
}

func startProfiles(o options) (finish func() error, err error) {
	var cpu, allocs *os.File
	if o.allocProfile != "" {
		if allocs, err = os.Create(o.allocProfile); err != nil {
			return nil, err
		}
		runtime.MemProfileRate = 1
	}
	if o.cpuProfile != "" {
		if cpu, err = os.Create(o.cpuProfile); err != nil {
			return nil, err
		}
		if err := pprof.StartCPUProfile(cpu); err != nil {
			return nil, err
		}
	}
	return func() (err error) {
		if cpu != nil {
			pprof.StopCPUProfile()
			err = cpu.Close()
		}
		if allocs != nil {
			runtime.GC() // the profile is as of the last collection
			err = errors.Join(err, pprof.Lookup("allocs").WriteTo(allocs, 0), allocs.Close())
		}
		return err
	}, nil
}
