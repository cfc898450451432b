// Deadlocks runs twelve ways to stall a service, each beside its fixes, and prints what happened.
//
//	go run ./examples/deadlocks [name]
//
// Each case is a numbered file. Its calls of stage.Pause force the unlucky order that production
// finds by chance; read them as "other requests run here". The program works in a database of
// its own, on the server in DATABASE_URL or else on a throwaway one. It exits with 1 if a broken
// form survives or a fixed one fails.
package main

import (
	"context"
	"fmt"
	"io"
	"os"
	"os/signal"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/pguow/pguow/internal/testenv/pgserver"
)

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	code := run(ctx, os.Args[1:], os.Stdout, os.Stderr)
	stop()
	os.Exit(code)
}

func run(ctx context.Context, args []string, stdout, stderr io.Writer) (exitCode int) {
	if len(args) == 1 && slices.Contains([]string{"-h", "-help", "--help", "help"}, args[0]) {
		usage(stdout)
		return 0
	}
	chosen, err := choose(args)
	if err != nil {
		fmt.Fprintf(stderr, "deadlocks: %v\n\n", err)
		usage(stderr)
		return 2
	}
	if err := show(ctx, stdout, chosen); err != nil {
		fmt.Fprintln(stderr, "deadlocks:", err)
		return 1
	}
	return 0
}

func usage(w io.Writer) {
	fmt.Fprint(w, "usage: go run ./examples/deadlocks [name or number]...\n\n")
	for i, e := range gallery {
		fmt.Fprintf(w, "%2d  %-15s %s\n", i+1, e.name, e.title)
	}
}

func choose(names []string) ([]exhibit, error) {
	if len(names) == 0 {
		return gallery, nil
	}
	var chosen []exhibit
	for _, name := range names {
		n, err := strconv.Atoi(name)
		if err != nil {
			n = number(name)
		}
		if n < 1 || n > len(gallery) {
			return nil, fmt.Errorf("there is no case %q", name)
		}
		chosen = append(chosen, gallery[n-1])
	}
	return chosen, nil
}

// number counts from 1, and is 0 for an unknown name.
func number(name string) int {
	return 1 + slices.IndexFunc(gallery, func(e exhibit) bool { return e.name == name })
}

func (e exhibit) file() string {
	return fmt.Sprintf("%02d_%s.go", number(e.name), strings.ReplaceAll(e.name, "-", "_"))
}

// show performs every form, and prints a line for each.
func show(ctx context.Context, w io.Writer, exhibits []exhibit) error {
	dsn, cleanup, err := pgserver.Scratch(ctx, "DATABASE_URL")
	if err != nil {
		return err
	}
	defer cleanup()
	t, err := openTheatre(ctx, dsn)
	if err != nil {
		return err
	}
	defer t.close()

	started, forms, surprises := time.Now(), 0, 0
	for _, e := range exhibits {
		fmt.Fprintf(w, "%s: %s (%s)\n", e.name, e.title, e.file())
		for _, f := range e.forms {
			saw, err := t.perform(ctx, e, f)
			if err != nil {
				return fmt.Errorf("%s, %s: %w", e.name, f.title, err)
			}
			fmt.Fprintf(w, "  %-7s  %-35s  %-15s  %s\n", f.kind, f.title, saw.outcome, saw.evidence)
			if forms++; saw.outcome != f.want {
				surprises++
				fmt.Fprintf(w, "  ^^^^^^^  UNEXPECTED: it should say %q\n", f.want)
			}
		}
		fmt.Fprintln(w)
	}
	if surprises > 0 {
		return fmt.Errorf("%d of %d forms did not do what they should", surprises, forms)
	}
	fmt.Fprintf(w, "All %d forms did what they should, in %.1fs.\n", forms, time.Since(started).Seconds())
	return nil
}
