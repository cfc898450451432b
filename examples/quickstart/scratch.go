package main

import (
	"context"
	"fmt"
	"log"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/pguow/pguow/uowtest"
)

// scratchDatabase borrows a database from the test kit, so that the quickstart needs no set-up and leaves nothing behind.
// A service has no use for this file: it passes its own URL to uow.Open.
func scratchDatabase(ctx context.Context) (dsn string, drop func()) {
	b := &borrower{ctx: ctx}
	if err := os.Setenv("TEST_DATABASE_URL", os.Getenv("DATABASE_URL")); err != nil {
		b.Fatalf("%v", err)
	}
	return uowtest.NewDatabase(b, ""), b.drop
}

// borrower is as much of a test as uowtest.NewDatabase needs.
type borrower struct {
	testing.TB
	ctx      context.Context
	cleanups []func()
}

func (b *borrower) Helper()                  {}
func (b *borrower) Context() context.Context { return b.ctx }
func (b *borrower) Cleanup(fn func())        { b.cleanups = append(b.cleanups, fn) }
func (b *borrower) Error(args ...any)        { log.Print(args...) }

func (b *borrower) Fatalf(format string, args ...any) {
	b.drop()
	log.Fatal(strings.ReplaceAll(fmt.Sprintf(format, args...), "TEST_DATABASE_URL", "DATABASE_URL"))
}

func (b *borrower) drop() {
	for _, cleanup := range slices.Backward(b.cleanups) {
		cleanup()
	}
}
