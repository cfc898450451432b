// Command api fails if anything that the last release exported has gone or changed.
//
//	api MODULE_DIR RECORD          compare the module with the record of its release
//	api -write MODULE_DIR RECORD   record the module as a release
//
// The record is committed, so the check needs no git history.
package main

import (
	"errors"
	"flag"
	"fmt"
	"os"
	"strings"
)

func main() {
	write := flag.Bool("write", false, "record the module as a release")
	flag.Parse()
	if err := run(*write, flag.Args()); err != nil {
		fmt.Fprintln(os.Stderr, "api:", err)
		os.Exit(1)
	}
}

func run(write bool, args []string) error {
	if len(args) != 2 {
		return errors.New("usage: api [-write] MODULE_DIR RECORD")
	}
	dir, record := args[0], args[1]
	current, err := load(dir)
	if err != nil {
		return err
	}
	if write {
		return os.WriteFile(record, []byte(flatten(current)), 0o644)
	}
	released, err := os.ReadFile(record)
	if err != nil {
		return err
	}
	changes, err := incompatible(string(released), current)
	if err != nil {
		return err
	}
	if len(changes) > 0 {
		return fmt.Errorf("these changes break programs built against the release; keep the old form, and add the new one beside it:\n\t%s",
			strings.Join(changes, "\n\t"))
	}
	fmt.Println("api: everything in", record, "is kept")
	return nil
}
