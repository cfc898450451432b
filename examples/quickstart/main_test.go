package main

import (
	"testing"

	"github.com/pguow/pguow/uowtest"
)

func TestTheBooksAddUp(t *testing.T) {
	t.Setenv("DATABASE_URL", uowtest.NewDatabase(t, ""))
	t.Setenv("TEST_DATABASE_URL", "") // to have it restored: run sets it
	if err := run(); err != nil {
		t.Fatal(err)
	}
}
