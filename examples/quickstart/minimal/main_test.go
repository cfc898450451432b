package main

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/pguow/pguow/uowtest"
)

// .ci/outside runs this file in another module, so it imports nothing internal.
func TestTheProgramPrintsWhatItsCommentsSay(t *testing.T) {
	t.Setenv("DATABASE_URL", uowtest.NewDatabase(t, ""))
	for range 2 { // a reader will run it again
		if got, want := output(t, main), "<nil>\ninsufficient funds\n"; got != want {
			t.Errorf("it printed %q, want %q", got, want)
		}
	}
}

func output(t *testing.T, program func()) string {
	file, err := os.Create(filepath.Join(t.TempDir(), "stdout"))
	if err != nil {
		t.Fatal(err)
	}
	defer file.Close()
	stdout := os.Stdout
	os.Stdout = file
	program()
	os.Stdout = stdout
	text, err := os.ReadFile(file.Name())
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}
