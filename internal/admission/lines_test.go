package admission

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"pgregory.net/rapid"

	"github.com/pguow/pguow/internal/failure"
	kit "github.com/pguow/pguow/internal/testenv/testkit"
)

const never = -1

// leftovers says what the lines still keep.
func (w *world) leftovers() error {
	time.Sleep(time.Second) // for the scout's last probe
	ls := w.lines
	ls.mu.Lock()
	defer ls.mu.Unlock()
	kept := len(ls.byKey) + len(ls.crowded) + len(ls.wantSeat) + len(ls.restless) + ls.tables
	if kept > 0 || ls.active != 0 || ls.onServer != 0 || ls.seats != max(1, ls.size/2) || ls.visiting || ls.stopScout != nil {
		return fmt.Errorf("the lines keep %d entries, %d active tickets and %d free seats of %d connections", kept, ls.active, ls.seats, ls.size)
	}
	return nil
}

func drawJob(t *rapid.T) job {
	millis := func(label string, most int) time.Duration {
		return time.Duration(rapid.IntRange(0, most).Draw(t, label)) * time.Millisecond
	}
	oneIn := func(label string, n int) bool { return rapid.IntRange(1, n).Draw(t, label) == n }
	j := job{
		Start: millis("start", 300), Work: millis("work", 40),
		Keys:  rapid.SliceOfN(rapid.Int64Range(0, keyCount-1), 1, 5).Draw(t, "keys"),
		Share: oneIn("share", 4), OneTrip: oneIn("one trip", 3), Panics: oneIn("panics", 8),
	}
	if oneIn("limited", 6) {
		j.ForQuota = millis("quota", 40)
	}
	if oneIn("cancelled", 5) {
		j.CancelAfter = millis("cancel", 200)
	}
	return j
}

func TestAnyCrowdGetsThroughAndLeavesNothing(t *testing.T) {
	kit.Property(t, func(r *rapid.T) {
		size := rapid.IntRange(2, 9).Draw(r, "pool")
		stuckKeys := rapid.Int64Range(0, 3).Draw(r, "stuck keys") // they sort first, so who waits for one holds no other key
		jobs := rapid.SliceOfN(rapid.Custom(drawJob), 10, 80).Draw(r, "jobs")
		var problems []error
		synctest.Test(t, func(*testing.T) { problems = crowd(size, stuckKeys, jobs) })
		if err := errors.Join(problems...); err != nil {
			r.Fatal(err)
		}
	})
}

// crowd runs jobs with no timeouts. Those that want no stuck key must finish while the others wait.
func crowd(size int, stuckKeys int64, jobs []job) []error {
	const stuckFor = 30 * time.Second
	w := newWorld(size)
	w.missing = keyCount - 1
	for key := range stuckKeys {
		_, release := w.claim(key, false)
		time.AfterFunc(stuckFor, release)
	}
	ctx, cancel := context.WithTimeout(context.Background(), 2*stuckFor)
	defer cancel()
	started := time.Now()
	problems := kit.Parallel(len(jobs), func(i int) error {
		j := jobs[i]
		switch err := w.run(ctx, j, never, never); {
		case err != nil && (!j.Panics || !errors.Is(err, errPanicked)) && (j.CancelAfter == 0 || ctx.Err() != nil):
			return fmt.Errorf("%+v failed: %w", j, err)
		case slices.Min(j.Keys) >= stuckKeys && time.Since(started) >= stuckFor:
			return fmt.Errorf("%+v waited for keys that it does not want", j)
		}
		return nil
	})
	if w.mostPatient > size/2 {
		problems = append(problems, fmt.Errorf("%d of %d connections waited on the server", w.mostPatient, size))
	}
	return append(problems, w.leftovers())
}

// inWorld runs test in virtual time, and then stops the jobs that it has left in the background.
func inWorld(t *testing.T, size int, test func(t *testing.T, w *world, background func(job, int))) {
	t.Helper()
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(size)
		ctx, cancel := context.WithCancel(t.Context())
		var running sync.WaitGroup
		defer func() {
			cancel()
			running.Wait()
			kit.OK(t, w.leftovers())
		}()
		test(t, w, func(j job, clients int) {
			for range clients {
				running.Go(func() {
					for ctx.Err() == nil {
						_ = w.run(ctx, j, never, never)
					}
				})
			}
			time.Sleep(time.Second)
		})
	})
}

// takes returns how long j takes, which must succeed.
func (w *world) takes(t *testing.T, j job) time.Duration {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	started := time.Now()
	kit.OK(t, w.run(ctx, j, never, never))
	return time.Since(started)
}

// stickAllSeats fills the seats of a pool of 4 for good.
func (w *world) stickAllSeats(background func(job, int)) {
	w.claim(0, false)
	background(job{Keys: []int64{0}}, 5)
}

func wantWithin(t *testing.T, what string, got, limit time.Duration) {
	t.Helper()
	if got > limit {
		t.Errorf("%s took %v, want at most %v", what, got, limit)
	}
}

func TestAUnitWithManyHotKeysDoesNotStarve(t *testing.T) {
	for _, seatsStuck := range []bool{false, true} {
		inWorld(t, 8, func(t *testing.T, w *world, background func(job, int)) {
			if seatsStuck {
				w.stickAllSeats(background)
				w.claim(1, false)
				background(job{Keys: []int64{1}}, 5)
			}
			for key, work := range []int{30, 47, 71} {
				background(job{Keys: []int64{int64(key) + 2}, Work: time.Duration(work) * time.Millisecond}, 3)
			}
			wantWithin(t, "a unit that wants three hot keys", w.takes(t, job{Keys: []int64{2, 3, 4}}), 3*time.Second)
		})
	}
}

func TestAKeyThatComesFreeIsNoticedWhileAllSeatsAreStuck(t *testing.T) {
	for _, j := range []job{{}, {Share: true}, {OneTrip: true}} {
		inWorld(t, 4, func(t *testing.T, w *world, background func(job, int)) {
			w.stickAllSeats(background)
			_, release := w.claim(1, false)
			time.AfterFunc(20*time.Second, release)
			j.Keys = []int64{1, 2}
			wantWithin(t, "the way in", w.takes(t, j)-20*time.Second, time.Second)
		})
	}
}

func TestAKeyThatOthersPassAmongThemselvesIsGotWhileAllSeatsAreStuck(t *testing.T) {
	inWorld(t, 4, func(t *testing.T, w *world, background func(job, int)) {
		w.stickAllSeats(background)
		var elsewhere sync.WaitGroup
		defer elsewhere.Wait()
		for range 3 {
			elsewhere.Go(func() {
				for range 1000 {
					c, release := w.claim(1, false)
					<-c.granted
					time.Sleep(2 * time.Millisecond)
					release()
				}
			})
		}
		wantWithin(t, "the way in", w.takes(t, job{Start: roundTrip, Keys: []int64{1}}), 2*time.Second)
	})
}

func TestUnitsThatAreStuckElsewhereDoNotHoldAKey(t *testing.T) {
	inWorld(t, 8, func(t *testing.T, w *world, background func(job, int)) {
		w.claim(0, false)
		background(job{Keys: []int64{0, 1}}, 10)
		started := time.Now()
		kit.Parallel(3, func(int) error {
			for range 100 {
				w.takes(t, job{Keys: []int64{1}})
			}
			return nil
		})
		wantWithin(t, "300 units of two round trips", time.Since(started), 900*roundTrip)
	})
}

func TestWhatTheServerWouldShareStaysConcurrent(t *testing.T) {
	for _, j := range []job{{Keys: []int64{1}, Share: true}, {Keys: []int64{keyCount - 1}}} {
		inWorld(t, 8, func(t *testing.T, w *world, _ func(job, int)) {
			w.missing, j.Work = keyCount-1, time.Second
			kit.Parallel(8, func(int) error {
				wantWithin(t, "one of eight", w.takes(t, j), time.Second+10*roundTrip)
				return nil
			})
		})
	}
}

func TestAHotKeyIsServedInOrderOfArrival(t *testing.T) {
	inWorld(t, 8, func(t *testing.T, w *world, _ func(job, int)) {
		finished := make([]time.Duration, 30)
		kit.Parallel(len(finished), func(i int) error {
			finished[i] = w.takes(t, job{Start: time.Duration(i) * 2 * roundTrip, Keys: []int64{1}, Work: 20 * time.Millisecond})
			return nil
		})
		if !slices.IsSorted(finished) {
			t.Errorf("they finished at %v", finished)
		}
		wantWithin(t, "thirty in a row", slices.Max(finished), 30*22*time.Millisecond)
		kit.Equal(t, "units that waited on the server", w.mostPatient, maxSeated)
	})
}

func TestWhatEndsAWaitInLine(t *testing.T) {
	const lockTimeout, acquireTimeout = 5 * time.Second, 2 * time.Second
	t.Run("a line that stands still is a lock timeout, however short AcquireTimeout is", func(t *testing.T) {
		inWorld(t, 4, func(t *testing.T, w *world, background func(job, int)) {
			w.stickAllSeats(background)
			started := time.Now()
			kit.Code(t, w.run(t.Context(), job{Keys: []int64{0}}, lockTimeout, acquireTimeout), "55P03")
			kit.Equal(t, "the wait", time.Since(started), lockTimeout)
		})
	})
	t.Run("a line that moves is bounded by AcquireTimeout", func(t *testing.T) {
		inWorld(t, 4, func(t *testing.T, w *world, background func(job, int)) {
			background(job{Keys: []int64{1}, Work: 100 * time.Millisecond}, 50)
			started := time.Now()
			err := w.run(t.Context(), job{Keys: []int64{1}}, 200*time.Millisecond, acquireTimeout)
			kit.Is(t, err, failure.ErrPoolExhausted)
			kit.Says(t, err, "line for a lock on t", `behind unit "job"`)
			kit.Equal(t, "the wait", time.Since(started), acquireTimeout)
		})
	})
	t.Run("but not for units that the pool would have had room for", func(t *testing.T) {
		inWorld(t, 8, func(t *testing.T, w *world, _ func(job, int)) {
			kit.OK(t, errors.Join(kit.Parallel(8, func(int) error {
				return w.run(t.Context(), job{Keys: []int64{1}, Work: acquireTimeout * 3 / 10}, lockTimeout, acquireTimeout)
			})...))
		})
	})
	t.Run("one-trip units that only lack a connection meet no lock timeout", func(t *testing.T) {
		inWorld(t, 2, func(t *testing.T, w *world, _ func(job, int)) {
			kit.OK(t, errors.Join(kit.Parallel(20, func(int) error {
				return w.run(t.Context(), job{Keys: []int64{1}, OneTrip: true}, roundTrip/4, acquireTimeout)
			})...))
		})
	})
	t.Run("the context", func(t *testing.T) {
		inWorld(t, 4, func(t *testing.T, w *world, background func(job, int)) {
			w.stickAllSeats(background)
			err := w.run(t.Context(), job{Keys: []int64{0}, CancelAfter: time.Minute}, never, never)
			kit.Is(t, err, context.DeadlineExceeded)
			kit.Says(t, err, "in line")
		})
	})
}

func TestOnlyAWaitForALockIsALockTimeout(t *testing.T) {
	const lockTimeout = time.Second
	burst := func(t *testing.T, w *world, n int, j func(i int) job) error {
		t.Helper()
		return errors.Join(kit.Parallel(n, func(i int) error { return w.run(t.Context(), j(i), lockTimeout, never) })...)
	}
	t.Run("a hot key under other settings for each unit", func(t *testing.T) {
		inWorld(t, 8, func(t *testing.T, w *world, _ func(job, int)) {
			kit.OK(t, burst(t, w, 60, func(i int) job { return job{Keys: []int64{1}, Scope: uint64(i), Work: 50 * time.Millisecond} }))
		})
	})
	t.Run("hot keys, while other work takes the pool", func(t *testing.T) {
		inWorld(t, 4, func(t *testing.T, w *world, _ func(job, int)) {
			for range 4 {
				time.AfterFunc(200*time.Millisecond, func() {
					disconnect, _ := w.connect(context.Background())
					time.AfterFunc(3*lockTimeout, disconnect)
				})
			}
			kit.OK(t, burst(t, w, 90, func(i int) job { return job{Keys: []int64{int64(i % 3)}, Work: 30 * time.Millisecond} }))
		})
	})
	t.Run("a stuck key beside a hot one still is", func(t *testing.T) {
		inWorld(t, 6, func(t *testing.T, w *world, background func(job, int)) {
			w.claim(0, false)
			background(job{Keys: []int64{1}, Work: 10 * time.Millisecond}, 10)
			kit.Parallel(40, func(i int) error {
				time.Sleep(time.Duration(i) * 100 * time.Millisecond)
				started := time.Now()
				kit.Code(t, w.run(t.Context(), job{Keys: []int64{0}}, lockTimeout, never), "55P03")
				wantWithin(t, "the timeout", time.Since(started), lockTimeout*16/10)
				return nil
			})
		})
	})
}

func TestALongWaitForALockDoesNotUseUpAcquireTimeout(t *testing.T) {
	inWorld(t, 4, func(t *testing.T, w *world, _ func(job, int)) {
		_, release := w.claim(1, false)
		time.AfterFunc(2900*time.Millisecond, release)
		kit.OK(t, errors.Join(kit.Parallel(10, func(int) error {
			return w.run(t.Context(), job{Keys: []int64{1}, Work: 50 * time.Millisecond}, time.Minute, time.Second)
		})...))
	})
}

func TestALockThatNoProbeFindsIsALockTimeout(t *testing.T) {
	const lockTimeout = 2 * time.Second
	inWorld(t, 4, func(t *testing.T, w *world, background func(job, int)) {
		w.stickAllSeats(background)
		started := time.Now()
		err := w.run(t.Context(), job{Keys: []int64{1}, Unseen: true, CancelAfter: time.Minute}, lockTimeout, never)
		if tries := w.unseenTries.Load(); tries > 20 {
			t.Errorf("it made the server log %d errors", tries)
		}
		kit.Code(t, err, "55P03")
		kit.Equal(t, "the wait", time.Since(started).Truncate(lockTimeout/2), lockTimeout)
	})
}
