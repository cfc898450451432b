package wireproxy

import (
	"context"
	"os"
	"time"

	"golang.org/x/sys/unix"
)

// newSleeper returns a sleep that ends with ctx. On Linux, Go's timers wake up to a millisecond late,
// the unit of epoll's timeout. A timerfd wakes the same poller on time, and holds no thread meanwhile.
func newSleeper(ctx context.Context) (sleep func(time.Duration), release func()) {
	fd, err := unix.TimerfdCreate(unix.CLOCK_MONOTONIC, unix.TFD_NONBLOCK|unix.TFD_CLOEXEC)
	if err != nil {
		return func(d time.Duration) { sleepOnTimer(ctx, d) }, func() {}
	}
	timer := os.NewFile(uintptr(fd), "timerfd")
	stop := context.AfterFunc(ctx, func() { _ = timer.SetReadDeadline(time.Now()) })
	expirations := make([]byte, 8)
	sleep = func(d time.Duration) {
		err := unix.TimerfdSettime(fd, 0, &unix.ItimerSpec{Value: unix.NsecToTimespec(int64(d))}, nil)
		if err == nil {
			_, err = timer.Read(expirations)
		}
		if err != nil {
			sleepOnTimer(ctx, d)
		}
	}
	return sleep, func() {
		stop()
		timer.Close()
	}
}
