package pgserver

import (
	"context"
	"os"
	"path/filepath"
	"runtime"
	"time"
)

const (
	downloadTimeout = 5 * time.Minute
	platform        = runtime.GOOS + "-" + runtime.GOARCH
)

// userCache returns the directory for the user's downloads, which may not exist yet.
func userCache() (string, error) {
	dir, err := os.UserCacheDir()
	return filepath.Join(dir, "pguow"), err
}

// fillOnce calls fill unless another process has made dir whole meanwhile. No two calls for one dir
// overlap, nor does one start while a program that has inherited the lock still runs.
func fillOnce(ctx context.Context, dir string, whole func() bool, fill func(ctx context.Context, lock *os.File) error) error {
	ctx, cancel := context.WithTimeout(ctx, downloadTimeout)
	defer cancel()
	if err := os.MkdirAll(filepath.Dir(dir), 0o755); err != nil {
		return err
	}
	lock, err := lockFile(ctx, dir+".lock")
	if err != nil {
		return err
	}
	defer lock.Close()
	if whole() {
		return nil
	}
	return fill(ctx, lock)
}
