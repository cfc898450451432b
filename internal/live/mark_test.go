package live

import (
	"runtime"
	"slices"
	"testing"

	"github.com/pguow/pguow/internal/testenv/testkit"
)

func deep(frames int, fn func()) {
	if frames == 0 {
		fn()
		return
	}
	deep(frames-1, fn)
}

func TestEachGoroutineFindsItsOwnMarksAndNoOthers(t *testing.T) {
	const goroutines = 300 // slots of up to five digits
	allMarked := testkit.Barrier(goroutines)
	testkit.Parallel(goroutines, func(i int) error {
		outer, inner := &Mark{Unit: &Unit{}}, &Mark{}
		var found []*Mark
		look := func() {
			OnStack(func(m *Mark) bool {
				found = append(found, m)
				return false
			})
		}
		outer.Run(func() {
			inner.Run(func() {
				allMarked()
				deep(i*3, look)
				_ = testkit.Go(func() error { look(); return nil })()
			})
		})
		if look(); !slices.Equal(found, []*Mark{inner, outer}) {
			t.Errorf("goroutine %d found %v, want %p and %p", i, found, inner, outer)
		}
		return nil
	})
	testkit.Equal(t, "units left", len(slices.Collect(Units())), 0)
}

func TestAnUnwindingStackFindsNoMark(t *testing.T) {
	taken := func() int {
		slots.Lock()
		defer slots.Unlock()
		return len(slots.marks) - len(slots.free)
	}
	for name, leave := range map[string]func(){"panic": func() { panic("boom") }, "Goexit": runtime.Goexit} {
		done := make(chan struct{})
		go func() {
			defer close(done)
			defer func() {
				_ = recover()
				for range 3 {
					runtime.GC()
				}
				testkit.Equal(t, name+": slots taken while it unwinds", taken(), 1)
				var found []*Mark
				next := &Mark{}
				next.Run(func() { OnStack(func(m *Mark) bool { found = append(found, m); return false }) })
				if len(found) != 1 || found[0] != next {
					t.Errorf("%s: found %v, want only %p", name, found, next)
				}
			}()
			(&Mark{}).Run(leave)
		}()
		<-done
		for collections := 0; taken() > 0; collections++ {
			if runtime.GC(); collections == 10_000 {
				t.Fatalf("%s: the slot is never freed", name)
			}
		}
	}
}
