package faults

import (
	"context"
	"flag"
	"fmt"
	"os"
	"runtime"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/pguow/pguow/internal/testenv/pgserver"
)

// patience bounds a wait that should take moments, on a loaded machine.
const patience = time.Minute

// sharedServer is for the tests that leave their server running. It goes with the process.
var sharedServer = sync.OnceValues(func() (*pgserver.Server, error) {
	return pgserver.Start(context.Background(), pgserver.Options{})
})

// TestMain fails the run if any fault has left a goroutine behind.
func TestMain(m *testing.M) {
	// Several tests spend their time waiting for a limit to pass.
	if err := flag.Set("test.parallel", "6"); err != nil {
		panic(err)
	}
	code := m.Run()
	if code == 0 && !soon(func() bool { return len(strayGoroutines()) == 0 }) {
		fmt.Printf("goroutines were left behind:\n\n%s\n", strings.Join(strayGoroutines(), "\n\n"))
		code = 1
	}
	os.Exit(code)
}

func strayGoroutines() (stacks []string) {
	dump := make([]byte, 4<<20)
	for stack := range strings.SplitSeq(string(dump[:runtime.Stack(dump, true)]), "\n\n") {
		if strings.Contains(stack, "pguow/uow.") || strings.Contains(stack, "github.com/jackc/") {
			stacks = append(stacks, stack)
		}
	}
	return stacks
}

func soon(holds func() bool) bool {
	for deadline := time.Now().Add(patience); !holds(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			return false
		}
	}
	return true
}

func await(t *testing.T, what string, holds func() bool) {
	t.Helper()
	if !soon(holds) {
		t.Fatalf("waited %v in vain until %s", patience, what)
	}
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
