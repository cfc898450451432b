package main

import (
	"testing"

	"github.com/pguow/pguow/internal/testenv/pgtest"
)

func TestTheBooksAddUp(t *testing.T) {
	t.Setenv("DATABASE_URL", pgtest.NewDatabase(t, ""))
	if err := run(); err != nil {
		t.Fatal(err)
	}
}
