//go:build !linux

package wireproxy

import (
	"context"
	"time"
)

// newSleeper returns a sleep that ends with ctx.
func newSleeper(ctx context.Context) (sleep func(time.Duration), release func()) {
	return func(d time.Duration) { sleepOnTimer(ctx, d) }, func() {}
}
