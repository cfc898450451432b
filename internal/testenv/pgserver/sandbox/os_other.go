//go:build !unix

package sandbox

import (
	"fmt"
	"runtime"
	"syscall"
)

// Supported returns an error on a system that has no sandboxes.
func Supported() error {
	return fmt.Errorf("a throwaway server cannot run on %s", runtime.GOOS)
}

// Reachable reports whether a sandbox's user can enter dir.
func Reachable(string) bool { return false }

func unprivileged() (*owner, error) { return nil, Supported() }

func detached(*owner) *syscall.SysProcAttr { return nil }
