package testkit

import (
	"fmt"
	"slices"
	"sync"
	"testing"
)

// Recorder stands in for a test that may be meant to fail, and can end before the real one.
type Recorder struct {
	testing.TB
	mu           sync.Mutex
	errors, logs []string
	cleanups     []func()
}

// Record returns a Recorder that ends with t at the latest.
func Record(t testing.TB) *Recorder {
	r := &Recorder{TB: t}
	t.Cleanup(func() { r.End() })
	return r
}

// Errorf keeps the message.
func (r *Recorder) Errorf(format string, args ...any) { r.add(&r.errors, format, args) }

// Fatalf keeps the message too, and returns.
func (r *Recorder) Fatalf(format string, args ...any) { r.add(&r.errors, format, args) }

// Logf keeps the message.
func (r *Recorder) Logf(format string, args ...any) { r.add(&r.logs, format, args) }

func (r *Recorder) add(to *[]string, format string, args []any) {
	r.mu.Lock()
	defer r.mu.Unlock()
	*to = append(*to, fmt.Sprintf(format, args...))
}

// Cleanup keeps fn for End.
func (r *Recorder) Cleanup(fn func()) { r.cleanups = append(r.cleanups, fn) }

// End runs the cleanups, and returns all messages.
func (r *Recorder) End() (errors, logs []string) {
	for _, fn := range slices.Backward(r.cleanups) {
		fn()
	}
	r.cleanups = nil
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.errors, r.logs
}
